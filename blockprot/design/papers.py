"""Where the models come from."""

KEETON_SANTOS = 'Keeton, Santos, Beyer, Chase and Wilkes, "Designing for Disasters", FAST 2004'
GAONKAR = (
    'Gaonkar, Keeton, Merchant and Sanders, "Designing Dependable Storage Solutions for Shared Application '
    'Environments", IEEE TDSC 7(4), 2010'
)
