"""What jaxmfgp is measured against."""
