/* Running the parts of a job on several threads. docs/architecture.md says why no library does this. */
#ifndef PCG_THREADS_H
#define PCG_THREADS_H

/* Without POSIX threads the caller runs all parts. */
#if __has_include(<pthread.h>) && !defined(__STDC_NO_ATOMICS__) && !defined(PCG_WITHOUT_THREADS)
#define MOST_THREADS 256
#else
#define MOST_THREADS 1
#endif

typedef void Work(void *job, int part);

/* Returns when all parts are done. No part may wait for another, since one thread may run them all. */
void run_parts(Work *work, void *job, int parts);

#endif
