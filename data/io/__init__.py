"""From files to tables: formats, layouts, and the files of networks and places."""
