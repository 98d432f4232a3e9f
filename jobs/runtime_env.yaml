# What `ray job submit` uploads, from the project's root: the package, the job files and the examples.
# The nodes hold the libraries already (cluster.yaml). Ray shows this file's values to everyone who can
# list jobs, so put no credential here.
working_dir: .
excludes:
  - "/*"
  - "!/." # Ray asks about the root itself, under this name
  - "!/distheat"
  - "!/jobs"
  - "!/examples"
  - "__pycache__"
