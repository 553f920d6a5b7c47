/* Parallel regions. Only the outermost has more than one thread, as is libgomp's default. */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "openmp.h"

/* A thread keeps a pool for each size of team that it has led, so one barrier starts a whole team. */
struct pool {
    struct team team;
    struct pool *next;
    /* The region that starts next. Without a body, the threads end. */
    void (*body)(void *);
    void *data;
    const struct loop *loop;
    struct member *leader;
    struct seat {
        struct pool *pool;
        pthread_t handle;
    } seats[];
};

static __thread __attribute__((tls_model("initial-exec"))) struct member *current, outermost;
static pthread_once_t pools_once = PTHREAD_ONCE_INIT;
static pthread_key_t pools;

static _Noreturn void fail(const char *why)
{
    /* A whole team may come here. */
    static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&first);
    fprintf(stderr, "error: %s\n", why);
    _exit(125);
}

static int number_in(const char *variable, int otherwise)
{
    const char *text = getenv(variable);
    return text && atoi(text) > 0 ? atoi(text) : otherwise;
}

static struct settings first_settings(void)
{
    struct settings settings = {number_in("OMP_NUM_THREADS", sysconf(_SC_NPROCESSORS_ONLN)), DYNAMIC, 1};
    const char *text = getenv("OMP_SCHEDULE");
    if (!text) return settings;
    if (strchr(text, ':')) text = strchr(text, ':') + 1;
    settings.schedule = !strncasecmp(text, "dynamic", 7) ? DYNAMIC : !strncasecmp(text, "guided", 6) ? GUIDED : STATIC;
    settings.chunk = strchr(text, ',') ? atoi(strchr(text, ',') + 1) : 0;
    return settings;
}

struct member *self(void)
{
    if (!current) {
        outermost.settings = first_settings();
        current = &outermost;
    }
    return current;
}

void barrier(void)
{
    if (self()->team) pthread_barrier_wait(&current->team->barrier);
}

static void take_part(struct member *outer, struct team *team, int number, void (*body)(void *), void *data,
                      const struct loop *loop)
{
    struct member *before = current;
    struct member me = {team, outer, number, outer->level + 1, outer->active_level + !!team, outer->settings};
    current = &me;
    if (loop) enter_loop(*loop);
    body(data);
    barrier();
    current = before;
}

static void *serve(void *argument)
{
    struct seat *seat = argument;
    struct pool *pool = seat->pool;
    while (pthread_barrier_wait(&pool->team.barrier), pool->body)
        take_part(pool->leader, &pool->team, seat - pool->seats, pool->body, pool->data, pool->loop);
    return NULL;
}

static void dismiss(void *first)
{
    for (struct pool *pool = first, *next; pool; pool = next) {
        next = pool->next;
        pool->body = NULL;
        pthread_barrier_wait(&pool->team.barrier);
        for (unsigned number = 1; number < pool->team.size; number++) pthread_join(pool->seats[number].handle, NULL);
        free(pool);
    }
}

static void create_key(void)
{
    if (pthread_key_create(&pools, dismiss)) fail("cannot keep OpenMP's threads");
}

static size_t stack_size(void)
{
    const char *text = getenv("OMP_STACKSIZE"), *units = "bkmg";
    char *unit;
    size_t size = strtoul(text ? text : "", &unit, 10);
    const char *found = strchr(units, unit[strspn(unit, " ")] | ' ');
    return size << 10 * (found ? found - units : 1);
}

static struct pool *pool_of(unsigned size)
{
    pthread_once(&pools_once, create_key);
    struct pool *pool = pthread_getspecific(pools);
    while (pool && pool->team.size != size) pool = pool->next;
    if (pool) return pool;

    if (!(pool = calloc(1, sizeof *pool + size * sizeof *pool->seats))) fail("out of memory for an OpenMP team");
    pool->team.size = size;
    pool->next = pthread_getspecific(pools);
    pthread_barrier_init(&pool->team.barrier, NULL, size);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    if (stack_size()) pthread_attr_setstacksize(&attributes, stack_size());
    for (struct seat *seat = pool->seats + 1; seat < pool->seats + size; seat++) {
        seat->pool = pool;
        if (pthread_create(&seat->handle, &attributes, serve, seat)) fail("cannot create an OpenMP thread");
    }
    pthread_attr_destroy(&attributes);
    pthread_setspecific(pools, pool);
    return pool;
}

void run_region(void (*body)(void *), void *data, unsigned threads, const struct loop *loop)
{
    unsigned limit = self()->active_level ? 1 : number_in("OMP_THREAD_LIMIT", INT_MAX);
    if (!threads) threads = current->settings.threads;
    if (threads > limit) threads = limit;
    if (threads == 1) return take_part(current, NULL, 0, body, data, loop);

    struct pool *pool = pool_of(threads);
    pool->team.claimed = pool->team.in_order = 0;
    pool->body = body, pool->data = data, pool->loop = loop, pool->leader = current;
    pthread_barrier_wait(&pool->team.barrier);
    take_part(current, &pool->team, 0, body, data, loop);
}

static void parallel(void (*body)(void *), void *data, unsigned threads) { run_region(body, data, threads, NULL); }
EXPORT(parallel, GOMP_parallel, GOMP_4.0);
EXPORT(barrier, GOMP_barrier, GOMP_1.0);

/* Cancellation is off, as it is by default in libgomp. */
static bool never(void) { return false; }
static bool barrier_uncancelled(void) { return barrier(), false; }
EXPORT(never, GOMP_cancel, GOMP_4.0);
EXPORT(never, GOMP_cancellation_point, GOMP_4.0);
EXPORT(barrier_uncancelled, GOMP_barrier_cancel, GOMP_4.0);

static struct member *ancestor(int level)
{
    struct member *member = self();
    while (member && member->level != level) member = member->outer;
    return member;
}

static int size_of(const struct member *member) { return !member ? -1 : member->team ? (int)member->team->size : 1; }
static int thread_number(void) { return self()->number; }
static int own_team_size(void) { return size_of(self()); }
static int team_size(int level) { return size_of(ancestor(level)); }
static int ancestor_number(int level) { return ancestor(level) ? ancestor(level)->number : -1; }
static int level(void) { return self()->level; }
static int active_level(void) { return self()->active_level; }
static int most_threads(void) { return self()->settings.threads; }
static void set_threads(int threads) { self()->settings.threads = threads > 0 ? threads : 1; }
static void set_schedule(int kind, int chunk) { self()->settings.schedule = kind, current->settings.chunk = chunk; }
static void get_schedule(int *kind, int *chunk) { *kind = self()->settings.schedule, *chunk = current->settings.chunk; }
EXPORT_BOTH(thread_number, omp_get_thread_num, OMP_1.0);
EXPORT_BOTH(own_team_size, omp_get_num_threads, OMP_1.0);
EXPORT_BOTH(most_threads, omp_get_max_threads, OMP_1.0);
EXPORT_BOTH(active_level, omp_in_parallel, OMP_1.0);
EXPORT_BOTH(level, omp_get_level, OMP_3.0);
EXPORT_BOTH(active_level, omp_get_active_level, OMP_3.0);
EXPORT_BOTH(get_schedule, omp_get_schedule, OMP_3.0);
EXPORT(set_threads, omp_set_num_threads, OMP_1.0);
EXPORT(set_schedule, omp_set_schedule, OMP_3.0);
EXPORT(team_size, omp_get_team_size, OMP_3.0);
EXPORT(ancestor_number, omp_get_ancestor_thread_num, OMP_3.0);

/* Fortran passes by reference. The low half of an 8-byte integer comes first. */
static void set_threads_at(const int *threads) { set_threads(*threads); }
static void set_schedule_at(const int *kind, const int *chunk) { set_schedule(*kind, *chunk); }
static int team_size_at(const int *level) { return team_size(*level); }
static int ancestor_number_at(const int *level) { return ancestor_number(*level); }
#define EXPORT_FORTRAN(function, name, version) \
    EXPORT(function, name##_, version);         \
    EXPORT(function, name##_8_, version)
EXPORT_FORTRAN(set_threads_at, omp_set_num_threads, OMP_1.0);
EXPORT_FORTRAN(set_schedule_at, omp_set_schedule, OMP_3.0);
EXPORT_FORTRAN(team_size_at, omp_get_team_size, OMP_3.0);
EXPORT_FORTRAN(ancestor_number_at, omp_get_ancestor_thread_num, OMP_3.0);

/* Left to libgomp, which knows nothing of our teams, these would give wrong results. */
#define REFUSE(name, version, what)                                                                  \
    static void refuse_##name(void) { fail("irs-vmm cannot schedule " what " (" #name ")"); } \
    EXPORT(refuse_##name, name, version)
#define REFUSE_OLD(name) REFUSE(GOMP_parallel_##name, GOMP_1.0, "OpenMP code from a GCC before 4.9")
#define REFUSE_DOACROSS(name, version) REFUSE(GOMP_loop_##name, version, "an OpenMP loop with ordered(N)")
#define REFUSE_EXTRAS(name, version) \
    REFUSE(GOMP_##name, version, "OpenMP's task reductions, scans or conditional lastprivate")
REFUSE_OLD(start);
REFUSE_OLD(sections_start);
REFUSE_OLD(loop_static_start);
REFUSE_OLD(loop_dynamic_start);
REFUSE_OLD(loop_guided_start);
REFUSE_OLD(loop_runtime_start);
REFUSE_DOACROSS(doacross_start, GOMP_5.0);
REFUSE_DOACROSS(doacross_static_start, GOMP_4.5);
REFUSE_DOACROSS(doacross_dynamic_start, GOMP_4.5);
REFUSE_DOACROSS(doacross_guided_start, GOMP_4.5);
REFUSE_DOACROSS(doacross_runtime_start, GOMP_4.5);
REFUSE_DOACROSS(ull_doacross_start, GOMP_5.0);
REFUSE_DOACROSS(ull_doacross_static_start, GOMP_4.5);
REFUSE_DOACROSS(ull_doacross_dynamic_start, GOMP_4.5);
REFUSE_DOACROSS(ull_doacross_guided_start, GOMP_4.5);
REFUSE_DOACROSS(ull_doacross_runtime_start, GOMP_4.5);
REFUSE_EXTRAS(loop_start, GOMP_5.0);
REFUSE_EXTRAS(loop_ordered_start, GOMP_5.0);
REFUSE_EXTRAS(loop_ull_start, GOMP_5.0);
REFUSE_EXTRAS(loop_ull_ordered_start, GOMP_5.0);
REFUSE_EXTRAS(sections2_start, GOMP_5.0);
REFUSE_EXTRAS(parallel_reductions, GOMP_5.0);
REFUSE_EXTRAS(taskgroup_reduction_register, GOMP_5.0);
REFUSE_EXTRAS(scope_start, GOMP_5.1);
