name: file
path: null
test_path: null  # null: each user's last item is held out
# What is null is found from the file.
user_column: null
item_column: null
rating_column: null
time_column: null
label_column: null  # clicks: only rows with label 1 are used
delimiter: null
item_separator: null  # between the items of a cell that holds a list
encoding: null
header: null
date_format: null
layout: null  # table, or lists: each line is a user and then that user's items
skip_bad_lines: false  # true: skip broken lines and count them
skip_missing_ids: false  # true: drop rows whose user or item is NA, NULL or the like
