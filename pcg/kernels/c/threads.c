/* A pool of workers, which start when they are first needed. Each is offered one part of a job.
 * The caller takes back the parts that no worker has begun, so on a crowded machine it seldom waits. */
#define _POSIX_C_SOURCE 200809L
#include "threads.h"

#if MOST_THREADS > 1
#include <fenv.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <time.h>

enum { IDLE, OFFERED, RUNNING, DISMISSED };
/* Waking a thread takes about this long, and within a solve the next job comes sooner. */
static const double SECONDS_AWAKE = 50e-6;

typedef struct {
    _Alignas(128) atomic_int state;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    pthread_t thread;
} Worker;

/* Worker i serves part i + 1. Only the thread that has set `is_taken` may use or change the pool. */
static Worker workers[MOST_THREADS - 1];
static int worker_count;
static atomic_flag is_taken = ATOMIC_FLAG_INIT;
static struct {
    Work *work;
    void *job;
    fenv_t rounding; /* a library may have told the caller's thread to flush tiny numbers to zero */
} current;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void announce(Worker *worker, int state)
{
    pthread_mutex_lock(&worker->lock);
    worker->state = state;
    pthread_cond_signal(&worker->changed);
    pthread_mutex_unlock(&worker->lock);
}

static void wait_while(Worker *worker, int state)
{
    for (double since = now(); now() - since < SECONDS_AWAKE; sched_yield())
        if (worker->state != state) return;
    pthread_mutex_lock(&worker->lock);
    while (worker->state == state) pthread_cond_wait(&worker->changed, &worker->lock);
    pthread_mutex_unlock(&worker->lock);
}

static int takes_offer(Worker *worker, int next_state)
{
    return atomic_compare_exchange_strong(&worker->state, &(int){OFFERED}, next_state);
}

static void *serve(void *argument)
{
    for (Worker *worker = argument; worker->state != DISMISSED; wait_while(worker, IDLE))
        if (takes_offer(worker, RUNNING)) {
            fesetenv(&current.rounding);
            current.work(current.job, (int)(worker - workers) + 1);
            announce(worker, IDLE);
        }
    return NULL;
}

/* Python warns of a fork in a process that has other threads. */
static void dismiss_workers(void)
{
    if (atomic_flag_test_and_set(&is_taken)) return;
    for (; worker_count; worker_count--) {
        announce(workers + worker_count - 1, DISMISSED);
        pthread_join(workers[worker_count - 1].thread, NULL);
    }
    atomic_flag_clear(&is_taken);
}

/* A child has no workers, even if another thread of its parent was using them. */
static void forget_workers(void)
{
    worker_count = 0;
    atomic_flag_clear(&is_taken);
}

static void watch_for_forks(void) { pthread_atfork(dismiss_workers, NULL, forget_workers); }

/* It starts as many as the system allows. They block all signals, which so stay with the program's own threads. */
static void start_workers(int wanted)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_for_forks);
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    for (; worker_count < wanted && worker_count < MOST_THREADS - 1; worker_count++) {
        Worker *worker = workers + worker_count;
        *worker = (Worker){IDLE, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};
        if (pthread_create(&worker->thread, NULL, serve, worker)) break;
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

static void run_with_workers(Work *work, void *job, int parts)
{
    if (worker_count < parts - 1) start_workers(parts - 1);
    int helpers = worker_count < parts - 1 ? worker_count : parts - 1;
    current.work = work, current.job = job;
    fegetenv(&current.rounding);
    for (int i = 0; i < helpers; i++) announce(workers + i, OFFERED);
    work(job, 0);
    for (int part = parts - 1; part > 0; part--)
        if (part > helpers || takes_offer(workers + part - 1, IDLE)) work(job, part);
    for (int i = 0; i < helpers; i++) wait_while(workers + i, RUNNING);
}
#endif

void run_parts(Work *work, void *job, int parts)
{
#if MOST_THREADS > 1
    /* If another thread has the pool, the cores are busy anyway. */
    if (parts > 1 && !atomic_flag_test_and_set(&is_taken)) {
        run_with_workers(work, job, parts);
        atomic_flag_clear(&is_taken);
        return;
    }
#endif
    for (int part = 0; part < parts; part++) work(job, part);
}
