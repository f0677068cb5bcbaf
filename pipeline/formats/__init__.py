"""Readers of file formats. They know nothing of studies, and nothing in a file is unpickled or evaluated.

`kinds.read_data(path, hints)` picks the reader, and returns `Contents`: a table of columns, or named variables, with
all that the file says about its time. Choosing among those is left to `pipeline.study`. Study files and cluster files
are read by `yaml_file.YamlFile`.
"""
