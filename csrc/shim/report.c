/* Failures and traces. */
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "shim.h"

#define ALWAYS_SHOWN 8 /* failures of each status; after those, numbers 16, 32, 64, ... */

static _Thread_local char latest[MESSAGE_SIZE];

const char *tks_last_error(void) { return latest; }

int fail(int status, const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(latest, sizeof latest, format, arguments);
  va_end(arguments);
  return status;
}

/* Counted by status, so that a stream of refused arrays cannot hide a full disk. */
void announce(const char *call, int status) {
  static atomic_ulong counts[TKS_ERR_INTERNAL + 1];
  const unsigned long count = ++counts[status];
  if (count < ALWAYS_SHOWN)
    fprintf(stderr, "tuckerstream: %s: %s\n", call, latest);
  else if ((count & (count - 1)) == 0)
    fprintf(stderr, "tuckerstream: %s: %s (Failure %lu of this kind; the next shown is %lu.)\n",
            call, latest, count, 2 * count);
}

void trace(const char *format, ...) {
  const char *debug = getenv("TUCKERSTREAM_DEBUG");
  if (!debug || !*debug || strcmp(debug, "0") == 0) return;
  char line[MESSAGE_SIZE];
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(line, sizeof line, format, arguments);
  va_end(arguments);
  fprintf(stderr, "tuckerstream: debug: %s\n", line);
}
