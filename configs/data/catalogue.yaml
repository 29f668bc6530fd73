name: catalogue # a public list of item ids; each client has its own file, as fsl-data
path: null
# What is null is found from the file.
item_column: null
delimiter: null
encoding: null
header: null
skip_bad_lines: false # true: skip broken lines and count them
