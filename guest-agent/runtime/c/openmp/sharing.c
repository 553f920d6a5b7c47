/* Work-sharing. `sections` and `single` are dynamic loops. */
#include <limits.h>
#include <stddef.h>

#include "openmp.h"

typedef void body(void *);

static count least(count a, count b) { return a < b ? a : b; }

static struct loop loop_of(bool up, bool runs, count start, count end, count step)
{
    count span = up ? end - start : start - end, stride = up ? step : -step;
    return (struct loop){start, end, step, runs ? (span - 1) / stride + 1 : 0};
}

static struct loop signed_loop(long start, long end, long step)
{
    return loop_of(step > 0, step > 0 ? start < end : start > end, start, end, step);
}

static struct loop scheduled(struct loop loop, enum schedule schedule, count chunk, bool ordered)
{
    loop.schedule = schedule, loop.chunk = chunk, loop.ordered = ordered;
    return loop;
}

void enter_loop(struct loop loop)
{
    struct member *me = self();
    if (me->loop.schedule != STATIC) me->first_claim += me->loop.iterations;
    if (me->loop.ordered) me->first_in_order += me->loop.iterations;
    if (loop.schedule == RUNTIME) {
        /* The top bit is the monotonic modifier, and all our schedules are monotonic. */
        int asked = me->settings.schedule & INT_MAX;
        loop.schedule = asked == DYNAMIC || asked == GUIDED ? asked : STATIC;
        loop.chunk = me->settings.chunk > 0 ? me->settings.chunk : 0;
    }
    if (!me->team) loop.schedule = STATIC;
    me->loop = loop;
    me->from = me->to = me->chunks = 0;
}

/* Waits until all iterations before this member's chunk are done. With `passes`, so is that chunk. */
static void await_order(struct member *me, bool passes)
{
    struct team *team = me->team;
    if (!team) return;
    pthread_mutex_lock(&team->lock);
    while (team->in_order != me->first_in_order + me->from) pthread_cond_wait(&team->order_moved, &team->lock);
    if (passes) {
        team->in_order = me->first_in_order + me->to;
        pthread_cond_broadcast(&team->order_moved);
    }
    pthread_mutex_unlock(&team->lock);
}

static void take_static(struct member *me)
{
    count size = me->team ? me->team->size : 1, all = me->loop.iterations, number = me->number;
    count round = me->chunks++, chunk = me->loop.chunk;
    if (chunk) {
        me->from = least((round * size + number) * chunk, all);
        me->to = me->from + least(chunk, all - me->from);
    } else {
        me->from = round ? all : all / size * number + least(number, all % size);
        me->to = round ? all : me->from + all / size + (number < all % size);
    }
}

static void take_dynamic(struct member *me)
{
    struct team *team = me->team;
    pthread_mutex_lock(&team->lock);
    me->from = least(team->claimed - me->first_claim, me->loop.iterations);
    count left = me->loop.iterations - me->from, chunk = me->loop.chunk ? me->loop.chunk : 1;
    if (me->loop.schedule == GUIDED && left / team->size > chunk) chunk = left / team->size;
    me->to = me->from + least(chunk, left);
    team->claimed += me->to - me->from;
    pthread_mutex_unlock(&team->lock);
}

static bool next(count *start, count *end)
{
    struct member *me = self();
    const struct loop *loop = &me->loop;
    if (loop->ordered && me->from < me->to) await_order(me, true);
    (loop->schedule == STATIC ? take_static : take_dynamic)(me);
    if (me->from == me->to) return false;
    *start = loop->start + me->from * loop->step;
    *end = me->to == loop->iterations ? loop->end : loop->start + me->to * loop->step;
    return true;
}

/* A loop with the `runtime` schedule has no argument for the chunk. */
#define WITH_CHUNK(type) type chunk,
#define NO_CHUNK(type)
enum { chunk = 0 };

#define LOOP(name, schedule, ordered, CHUNK, version, ull_version)                                                 \
    static bool name##_start(long start, long end, long step, CHUNK(long) count *from, count *to)                  \
    {                                                                                                              \
        enter_loop(scheduled(signed_loop(start, end, step), schedule, chunk, ordered));                            \
        return next(from, to);                                                                                     \
    }                                                                                                              \
    static bool ull_##name##_start(bool up, count start, count end, count step, CHUNK(count) count *from, count *to) \
    {                                                                                                              \
        enter_loop(scheduled(loop_of(up, up ? start < end : start > end, start, end, step), schedule, chunk, ordered)); \
        return next(from, to);                                                                                     \
    }                                                                                                              \
    EXPORT(name##_start, GOMP_loop_##name##_start, version);                                                       \
    EXPORT(ull_##name##_start, GOMP_loop_ull_##name##_start, ull_version);                                         \
    EXPORT(next, GOMP_loop_##name##_next, version);                                                                \
    EXPORT(next, GOMP_loop_ull_##name##_next, ull_version)

#define PARALLEL_LOOP(name, schedule, CHUNK, version, ull_version, parallel_version)                               \
    static void parallel_##name(body *body, void *data, unsigned threads, long start, long end, long step,         \
                                CHUNK(long) unsigned flags)                                                        \
    {                                                                                                              \
        struct loop loop = scheduled(signed_loop(start, end, step), schedule, chunk, false);                       \
        run_region(body, data, threads, &loop);                                                                    \
    }                                                                                                              \
    EXPORT(parallel_##name, GOMP_parallel_loop_##name, parallel_version);                                          \
    LOOP(name, schedule, false, CHUNK, version, ull_version)

PARALLEL_LOOP(static, STATIC, WITH_CHUNK, GOMP_1.0, GOMP_2.0, GOMP_4.0);
PARALLEL_LOOP(dynamic, DYNAMIC, WITH_CHUNK, GOMP_1.0, GOMP_2.0, GOMP_4.0);
PARALLEL_LOOP(guided, GUIDED, WITH_CHUNK, GOMP_1.0, GOMP_2.0, GOMP_4.0);
PARALLEL_LOOP(runtime, RUNTIME, NO_CHUNK, GOMP_1.0, GOMP_2.0, GOMP_4.0);
PARALLEL_LOOP(nonmonotonic_dynamic, DYNAMIC, WITH_CHUNK, GOMP_4.5, GOMP_4.5, GOMP_4.5);
PARALLEL_LOOP(nonmonotonic_guided, GUIDED, WITH_CHUNK, GOMP_4.5, GOMP_4.5, GOMP_4.5);
PARALLEL_LOOP(nonmonotonic_runtime, RUNTIME, NO_CHUNK, GOMP_5.0, GOMP_5.0, GOMP_5.0);
PARALLEL_LOOP(maybe_nonmonotonic_runtime, RUNTIME, NO_CHUNK, GOMP_5.0, GOMP_5.0, GOMP_5.0);
LOOP(ordered_static, STATIC, true, WITH_CHUNK, GOMP_1.0, GOMP_2.0);
LOOP(ordered_dynamic, DYNAMIC, true, WITH_CHUNK, GOMP_1.0, GOMP_2.0);
LOOP(ordered_guided, GUIDED, true, WITH_CHUNK, GOMP_1.0, GOMP_2.0);
LOOP(ordered_runtime, RUNTIME, true, NO_CHUNK, GOMP_1.0, GOMP_2.0);

static void nothing(void) {}
static void end_together(void) { barrier(); }
static bool end_uncancelled(void) { return barrier(), false; }
static void ordered_start(void) { await_order(self(), false); }
EXPORT(ordered_start, GOMP_ordered_start, GOMP_1.0);
EXPORT(nothing, GOMP_ordered_end, GOMP_1.0);
EXPORT(nothing, GOMP_loop_end_nowait, GOMP_1.0);
EXPORT(nothing, GOMP_sections_end_nowait, GOMP_1.0);
EXPORT(end_together, GOMP_loop_end, GOMP_1.0);
EXPORT(end_together, GOMP_sections_end, GOMP_1.0);
EXPORT(end_uncancelled, GOMP_loop_end_cancel, GOMP_4.0);
EXPORT(end_uncancelled, GOMP_sections_end_cancel, GOMP_4.0);

/* Sections count from 1, and 0 means that none is left. */
static struct loop sections(unsigned number) { return scheduled(signed_loop(1, number + 1L, 1), DYNAMIC, 1, false); }

static unsigned next_section(void)
{
    count section, end;
    return next(&section, &end) ? section : 0;
}

static unsigned sections_start(unsigned number) { return enter_loop(sections(number)), next_section(); }

static void parallel_sections(body *body, void *data, unsigned threads, unsigned number)
{
    struct loop loop = sections(number);
    run_region(body, data, threads, &loop);
}

static bool single_start(void) { return sections_start(1); }

static void *single_copy_start(void)
{
    if (single_start()) return NULL;
    barrier();
    return self()->team->copied;
}

static void single_copy_end(void *data)
{
    if (self()->team) self()->team->copied = data;
    barrier();
}

EXPORT(sections_start, GOMP_sections_start, GOMP_1.0);
EXPORT(next_section, GOMP_sections_next, GOMP_1.0);
EXPORT(parallel_sections, GOMP_parallel_sections, GOMP_4.0);
EXPORT(single_start, GOMP_single_start, GOMP_1.0);
EXPORT(single_copy_start, GOMP_single_copy_start, GOMP_1.0);
EXPORT(single_copy_end, GOMP_single_copy_end, GOMP_1.0);
