/* Critical sections and locks. An omp_lock_t has room only for a spin lock, at which the runtime sleeps. */
#include <stdlib.h>

#include "openmp.h"

/* Which thread first needs a name's mutex depends on timing, so that stays off the program's heap. */
void *__libc_calloc(size_t number, size_t size);
void __libc_free(void *memory);

static pthread_mutex_t unnamed = PTHREAD_MUTEX_INITIALIZER, for_atomics = PTHREAD_MUTEX_INITIALIZER;

static pthread_mutex_t *named(pthread_mutex_t **name)
{
    pthread_mutex_t *known = __atomic_load_n(name, __ATOMIC_ACQUIRE);
    if (known) return known;
    pthread_mutex_t *fresh = __libc_calloc(1, sizeof *fresh);
    if (!fresh) abort();
    if (__atomic_compare_exchange_n(name, &known, fresh, false, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE)) return fresh;
    __libc_free(fresh);
    return known;
}

static void critical_start(void) { pthread_mutex_lock(&unnamed); }
static void critical_end(void) { pthread_mutex_unlock(&unnamed); }
static void named_start(pthread_mutex_t **name) { pthread_mutex_lock(named(name)); }
static void named_end(pthread_mutex_t **name) { pthread_mutex_unlock(named(name)); }
static void atomic_start(void) { pthread_mutex_lock(&for_atomics); }
static void atomic_end(void) { pthread_mutex_unlock(&for_atomics); }
EXPORT(critical_start, GOMP_critical_start, GOMP_1.0);
EXPORT(critical_end, GOMP_critical_end, GOMP_1.0);
EXPORT(named_start, GOMP_critical_name_start, GOMP_1.0);
EXPORT(named_end, GOMP_critical_name_end, GOMP_1.0);
EXPORT(atomic_start, GOMP_atomic_start, GOMP_1.0);
EXPORT(atomic_end, GOMP_atomic_end, GOMP_1.0);

static void init(pthread_spinlock_t *lock) { pthread_spin_init(lock, PTHREAD_PROCESS_PRIVATE); }
static void set(pthread_spinlock_t *lock) { pthread_spin_lock(lock); }
static void unset(pthread_spinlock_t *lock) { pthread_spin_unlock(lock); }
static int test(pthread_spinlock_t *lock) { return pthread_spin_trylock(lock) == 0; }
EXPORT_BOTH(init, omp_init_lock, OMP_3.0);
EXPORT_BOTH(set, omp_set_lock, OMP_3.0);
EXPORT_BOTH(unset, omp_unset_lock, OMP_3.0);
EXPORT_BOTH(test, omp_test_lock, OMP_3.0);

/* Fortran's nested lock is only a pointer, so that is all we use of C's. */
struct nested {
    pthread_mutex_t mutex;
    int depth;
};

static void init_nested(struct nested **lock)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_RECURSIVE);
    if (!(*lock = calloc(1, sizeof **lock))) abort();
    pthread_mutex_init(&(*lock)->mutex, &attributes);
}

static void destroy_nested(struct nested **lock) { free(*lock); }
static void set_nested(struct nested **lock) { pthread_mutex_lock(&(*lock)->mutex), ++(*lock)->depth; }
static void unset_nested(struct nested **lock) { --(*lock)->depth, pthread_mutex_unlock(&(*lock)->mutex); }
static int test_nested(struct nested **lock) { return pthread_mutex_trylock(&(*lock)->mutex) ? 0 : ++(*lock)->depth; }
EXPORT_BOTH(init_nested, omp_init_nest_lock, OMP_3.0);
EXPORT_BOTH(destroy_nested, omp_destroy_nest_lock, OMP_3.0);
EXPORT_BOTH(set_nested, omp_set_nest_lock, OMP_3.0);
EXPORT_BOTH(unset_nested, omp_unset_nest_lock, OMP_3.0);
EXPORT_BOTH(test_nested, omp_test_nest_lock, OMP_3.0);
