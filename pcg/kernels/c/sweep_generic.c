/* Two doubles at a time: SSE2 on x86-64, NEON on aarch64. */
#define RUN_TASKS run_tasks_generic
#define RUN_PANEL_TASKS run_panel_tasks_generic
#define TARGET
#define WIDTH 2
#define LANES(f) {f(0), f(1)}
#include "sweep_loops.h"
#include "panel_loops.h"
