"""C code for the device.

`firmware.export_c` does it all. `design.design_of` rounds a plan's numbers and proves the design again for those.
`parts` says what each learner and filter adds, `sources` fills in the templates, and `folder` writes the files.
"""
