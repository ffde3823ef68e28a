#ifdef __x86_64__
#include <immintrin.h>
#define RUN_TASKS run_tasks_avx512
#define RUN_PANEL_TASKS run_panel_tasks_avx512
#define TARGET __attribute__((target("avx512f")))
#define WIDTH 8
#define LANES(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#include "sweep_loops.h"
#include "panel_loops.h"
#endif
