"""The rules for time. In each list, the first that applies counts.

Where the steps are (`axis`), unless --time-axis says:

1. The format's own: BP's steps, a Fortran file's repeating records.
2. Groups or arrays whose names count the steps (`numbered`).
3. A dimension that is marked as time by its coordinate's attributes, or by its name.
4. An unlimited dimension, unless it is marked as space or the file has a scalar time.
5. The axis along which an array of times lies.
6. A file is one step if it has one time, if it is one of several, or if no axis could be time.
7. Where axes have no names, the slowest is time. That is a guess, and is reported as one.

The time of each step (`clocks`), if it differs between the steps:

1. A variable: along the time axis, or a scalar in each step. If its name merely mentions time, it
   must be the only such, and rise.
2. An array that lists the times of a file's numbered groups.
3. An attribute of each file or step that is named as time.
4. The row "time" in a table of names and values.
5. The one attribute that mentions time, and rises: a number, or a date as text.
6. The number in the name of each group, array or file.

Otherwise the steps are numbered. `timeline` then puts all files in order.
"""
