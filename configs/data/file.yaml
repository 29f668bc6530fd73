name: file
path: null
# What is null is found from the file.
user_column: null
item_column: null
rating_column: null
time_column: null
delimiter: null
encoding: null
header: null
date_format: null
layout: null  # table, or lists: each line is a user and then that user's items
