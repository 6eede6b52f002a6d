"""What the operator asked for.

merging  `Intent`: the followed files, with pushed definitions on top
files    `FileWatcher`: reads the files again when they change
"""
