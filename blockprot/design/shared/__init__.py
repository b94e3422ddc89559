"""Many applications on shared hardware, after Gaonkar, Keeton, Merchant and Sanders (IEEE TDSC, 2010)."""
