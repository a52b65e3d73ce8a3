"""What commands show: text, plots and progress."""
