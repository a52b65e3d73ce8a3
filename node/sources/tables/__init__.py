"""Tables of measurements, as people and spreadsheets save them."""
