"""One application, after Keeton, Santos, Beyer, Chase and Wilkes, "Designing for Disasters" (FAST 2004)."""
