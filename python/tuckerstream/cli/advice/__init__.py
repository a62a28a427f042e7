"""The work of `advise`, in the order in which it is done:

inputs    files or an archive, as fields of which any box can be read
survey    a look at a few whole steps of a field
recipe    the kind of bound that those call for, and why
sample    the steps and the box that stand for the run
adaptive  the survey and the sample of a field of patches
trials    one bound on that sample, through a real `Writer`, scaled up to the run
ladder    a field's trials, and what they cannot tell
search    the bounds that meet the goals
report    the tables, the options to paste, and the JSON
picture   the spectra, and the errors against size
"""
