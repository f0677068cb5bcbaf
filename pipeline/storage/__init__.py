"""The results folder, on a file system or in S3.

`stores.catalogue.store_at` turns a path or an address into a `Store`. `writer.open_writer` takes the folder over and
says which samples it lacks, after `resume` has checked that it holds the same study. `folder.open_folder` opens one to
read, and `stored_study.stored_plan` rebuilds its plan from the folder alone.
"""
