"""What a scan says of its detector and its beam."""
