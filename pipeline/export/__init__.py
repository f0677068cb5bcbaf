"""C code for the device.

`firmware.export_c` does it all. `design.design_of` rounds a plan's numbers, with `coefficients`, and proves the design
again for those. `realisations`, `layout` and `routines` turn each linear system into the loops that suit it. `parts`
says what each learner and filter adds, and `needs` adds up their cost. `sources` fills in the templates, `fmu` packs
them for a simulator, and `folder` writes the files.
"""
