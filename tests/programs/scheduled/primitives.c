/* Every kind of synchronisation, with no data race. It checks what POSIX promises, and prints the orders
 * that POSIX leaves open. Its timeouts are hours long, so it needs virtual time. */
#include "check.h"

#include <semaphore.h>
#include <threads.h>

enum { THREADS = 4, ROUNDS = 25, HOUR = 3600 };

static unsigned order;
static void note(long self) { order = order * 31 + self + 1; }
static void show(void) { printf("order %08x\n", order); }

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;

static void *use_mutex(void *self) {
    for (int round = 0; round < ROUNDS; round++) {
        if (round % 2 || pthread_mutex_trylock(&mutex)) pthread_mutex_lock(&mutex);
        note((long)self);
        pthread_mutex_unlock(&mutex);
    }
    return NULL;
}
static void mutexes(void) { together(THREADS, use_mutex), show(); }

static pthread_mutex_t checking = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP, robust;
static void *misuse(void *unused) {
    struct timespec deadline = in_seconds(CLOCK_REALTIME, HOUR);
    CHECK(pthread_mutex_unlock(&checking) == EPERM);
    CHECK(pthread_mutex_trylock(&checking) == EBUSY);
    CHECK(pthread_mutex_timedlock(&checking, &deadline) == ETIMEDOUT);
    CHECK(time(NULL) >= deadline.tv_sec);
    pthread_mutex_lock(&robust);
    return unused;
}
static void mutex_types(void) {
    pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    CHECK(!pthread_mutex_lock(&recursive) && !pthread_mutex_lock(&recursive));
    CHECK(!pthread_mutex_unlock(&recursive) && !pthread_mutex_unlock(&recursive));
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&robust, &attributes);
    CHECK(!pthread_mutex_lock(&checking) && pthread_mutex_lock(&checking) == EDEADLK);
    together(1, misuse);
    CHECK(pthread_mutex_lock(&robust) == EOWNERDEAD);
}

static int tokens;
static void *take_tokens(void *self) {
    pthread_mutex_lock(&mutex);
    for (int round = 0; round < ROUNDS; round++) {
        while (!tokens) pthread_cond_wait(&condition, &mutex);
        tokens--;
        note((long)self);
    }
    pthread_mutex_unlock(&mutex);
    return NULL;
}
static void *give_tokens(void *unused) {
    for (int round = 0; round < THREADS * ROUNDS; round++) {
        pthread_mutex_lock(&mutex);
        tokens++;
        pthread_mutex_unlock(&mutex);
        (round % 3 ? pthread_cond_signal : pthread_cond_broadcast)(&condition);
    }
    return unused;
}
static void conditions(void) {
    pthread_t giver = spawn(give_tokens, 0);
    together(THREADS, take_tokens), join(giver), show();

    pthread_condattr_t attributes;
    pthread_cond_t monotonic;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&monotonic, &attributes);
    struct timespec deadline = in_seconds(CLOCK_MONOTONIC, HOUR);
    pthread_mutex_lock(&mutex);
    CHECK(pthread_cond_timedwait(&monotonic, &mutex, &deadline) == ETIMEDOUT);
    CHECK(pthread_mutex_trylock(&mutex) == EBUSY && in_seconds(CLOCK_MONOTONIC, 0).tv_sec - deadline.tv_sec < 2);
    pthread_mutex_unlock(&mutex);
}

static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_spinlock_t spinlock;
static pthread_barrier_t barrier;
static void *read_and_write(void *self) {
    long seen = 0;
    /* The barrier opens only if readers share the lock. */
    pthread_rwlock_rdlock(&rwlock);
    long serial = pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD;
    CHECK(pthread_rwlock_trywrlock(&rwlock) == EBUSY);
    pthread_rwlock_unlock(&rwlock);
    for (int round = 0; round < ROUNDS; round++) {
        pthread_rwlock_rdlock(&rwlock);
        seen += order & 3;
        pthread_rwlock_unlock(&rwlock);
        pthread_rwlock_wrlock(&rwlock);
        note(seen);
        pthread_rwlock_unlock(&rwlock);
    }
    serial += pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD;
    for (int round = 0; round < ROUNDS; round++) {
        pthread_spin_lock(&spinlock);
        note((long)self);
        pthread_spin_unlock(&spinlock);
    }
    return (void *)serial;
}
static void other_locks(void) {
    pthread_spin_init(&spinlock, PTHREAD_PROCESS_PRIVATE);
    pthread_barrier_init(&barrier, NULL, THREADS);
    CHECK(together(THREADS, read_and_write) == 2);
    show();
}

static sem_t semaphore;
static void *use_semaphore(void *self) {
    for (int round = 0; round < ROUNDS; round++) {
        sem_wait(&semaphore);
        note((long)self);
        sem_post(&semaphore);
    }
    return NULL;
}
static void semaphores(void) {
    sem_init(&semaphore, 0, 1);
    together(THREADS, use_semaphore), show();
    struct timespec deadline = in_seconds(CLOCK_REALTIME, HOUR);
    CHECK(!sem_trywait(&semaphore) && sem_trywait(&semaphore) == -1 && errno == EAGAIN);
    CHECK(sem_timedwait(&semaphore, &deadline) == -1 && errno == ETIMEDOUT);
}

static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_key_t key;
static __thread long own_number;
static int initialised, destroyed;
static void destroy(void *self) {
    pthread_mutex_lock(&mutex);
    destroyed++;
    note((long)self);
    pthread_mutex_unlock(&mutex);
}
static void initialise(void) { initialised++, note(own_number), sched_yield(), pthread_key_create(&key, destroy); }
static void *use_key(void *self) {
    own_number = (long)self + 1;
    pthread_once(&once, initialise);
    pthread_setspecific(key, (void *)own_number);
    if (own_number % 2) pthread_exit((void *)1);
    return NULL;
}
static void once_and_destructors(void) {
    CHECK(together(THREADS, use_key) == THREADS / 2 && initialised == 1 && destroyed == THREADS);
    show();
}

static void *post(void *unused) { return sem_post(&semaphore), unused; }
static void *nap(void *hours) { return sleep((long)hours * HOUR), printf("slept %ld\n", (long)hours), hours; }
static void joins(void) {
    for (int round = 0; round < 10; round++) CHECK(!pthread_detach(spawn(post, 0)) && !sem_wait(&semaphore));
    pthread_t sleepers[] = {spawn(nap, 3), spawn(nap, 1), spawn(nap, 4)};
    struct timespec deadline = in_seconds(CLOCK_REALTIME, 2 * HOUR);
    CHECK(pthread_tryjoin_np(sleepers[0], NULL) == EBUSY);
    CHECK(pthread_timedjoin_np(sleepers[0], NULL, &deadline) == ETIMEDOUT);
    CHECK(!pthread_tryjoin_np(sleepers[1], NULL) && join(sleepers[0]) == 3 && join(sleepers[2]) == 4);
    CHECK(pthread_join(pthread_self(), NULL) == EDEADLK);
}

static int cleaned;
static void clean_up(void *unused) { (void)unused, cleaned++, pthread_mutex_unlock(&mutex); }
static void *wait_for_ever(void *how) {
    pthread_mutex_lock(&mutex);
    pthread_cleanup_push(clean_up, NULL);
    sem_post(&semaphore);
    for (;;) switch ((long)how) {
        case 0: pthread_cond_wait(&condition, &mutex); break;
        case 1: sleep(HOUR); break;
        default: pthread_testcancel();
    }
    pthread_cleanup_pop(0);
    return NULL;
}
static void cancellation(void) {
    for (long how = 0; how < 3; how++) {
        pthread_t thread = spawn(wait_for_ever, how);
        sem_wait(&semaphore);
        CHECK(!pthread_cancel(thread) && (void *)join(thread) == PTHREAD_CANCELED && cleaned == how + 1);
    }
}

static mtx_t c11_mutex;
static cnd_t c11_condition;
static int arrived;
static int meet(void *self) {
    mtx_lock(&c11_mutex);
    arrived++;
    cnd_broadcast(&c11_condition);
    while (arrived < THREADS) cnd_wait(&c11_condition, &c11_mutex);
    note((long)self);
    mtx_unlock(&c11_mutex);
    thrd_yield();
    return thrd_sleep(&(struct timespec){.tv_sec = HOUR}, NULL) - 7;
}
static void c11(void) {
    thrd_t threads[THREADS];
    mtx_init(&c11_mutex, mtx_plain), cnd_init(&c11_condition);
    for (long index = 0; index < THREADS; index++) CHECK(thrd_create(&threads[index], meet, (void *)index) == thrd_success);
    for (int index = 0, result; index < THREADS; index++) CHECK(thrd_join(threads[index], &result) == thrd_success && result == -7);
    show();
}

MAIN(CASE(mutexes), CASE(mutex_types), CASE(conditions), CASE(other_locks), CASE(semaphores),
     CASE(once_and_destructors), CASE(joins), CASE(cancellation), CASE(c11))
