/* The parts of libtuckerstream. */
#ifndef TUCKERSTREAM_SHIM_H
#define TUCKERSTREAM_SHIM_H

#include <limits.h>

#include "bridge.h"

#define MESSAGE_SIZE 4096

/* report.c */
bridge_fail fail;
void announce(const char *call, int status); /* this thread's latest failure, on stderr */
void trace(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* interpreter.c */
typedef char pathname[PATH_MAX];
bool join(pathname out, const char *directory, const char *name); /* false if too long */
void parent(pathname directory);
int find_interpreter(const char *site, pathname python, bool *chosen_by_user);
int load_libpython(const char *python);

/* load.c */
int load(const struct bridge **bridge); /* does its work once, and repeats its answer */
bool loaded_by_parent(void);            /* in a forked child, whose copy of Python is unusable */
bool embedded(void);                    /* whether the interpreter is ours, and not the host's */

#endif
