#ifdef __x86_64__
#define RUN_TASKS run_tasks_avx2
#define TARGET __attribute__((target("avx2")))
#define WIDTH 4
#define PICK(x, at) {x[at[0]], x[at[1]], x[at[2]], x[at[3]]}
#include "sweep_loops.h"
#endif
