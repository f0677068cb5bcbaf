"""Every term that a proof rests on, with the test that fails when it is deleted. The TOML files list them."""
