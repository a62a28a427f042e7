"""The Tucker codec in tiles that share their factors, for fields of high rank."""
