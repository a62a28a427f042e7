"""The Tucker codec over whole axes, for fields of low rank."""
