#ifdef __x86_64__
#include <immintrin.h>
#define RUN_TASKS run_tasks_avx2
#define RUN_PANEL_TASKS run_panel_tasks_avx2
#define TARGET __attribute__((target("avx2")))
#define WIDTH 4
#define LANES(f) {f(0), f(1), f(2), f(3)}
#include "sweep_loops.h"
#include "panel_loops.h"
#endif
