#ifdef __x86_64__
#include <immintrin.h>
#define RUN_TASKS run_tasks_avx512
#define TARGET __attribute__((target("avx512f")))
#define WIDTH 8
#define PICK(x, at) {x[at[0]], x[at[1]], x[at[2]], x[at[3]], x[at[4]], x[at[5]], x[at[6]], x[at[7]]}
#include "sweep_loops.h"
#endif
