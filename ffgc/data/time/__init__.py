"""When each row was: `calendar` and `clocks` read the labels, and `axis` orders the rows by them."""
