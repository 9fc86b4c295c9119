"""What every layer uses: names for arrays and parameters, printing, limits and other packages' spellings."""
