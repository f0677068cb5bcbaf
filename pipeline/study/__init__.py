"""From a study file to `Settings`: the study as its user states it, with its data files read.

Use `with study_file.reading_file(path) as settings`, so that an error in checking them gets the file's key and line.
Each section of the file has a module, which checks it with a `validation.Section`. `systems.read_system` reads a model
wherever one may stand, and `recordings.read_recording` a signal.
"""
