/* Corners of the POSIX thread specification. Each case also passes without irs-vmm. */
#include "check.h"

#include <semaphore.h>
#include <signal.h>

static pthread_mutex_t mutex;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static sem_t ready, go;
static int flag;

static void make_mutex(int type, int robustness) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_settype(&attributes, type);
    pthread_mutexattr_setrobust(&attributes, robustness);
    CHECK(pthread_mutex_init(&mutex, &attributes) == 0 && sem_init(&ready, 0, 0) == 0 && sem_init(&go, 0, 0) == 0);
    flag = 0;
}

static void *die_holding(void *signals) {
    pthread_mutex_lock(&mutex);
    flag = 1;
    if (signals) pthread_cond_signal(&condition);
    usleep(20000);
    return NULL;
}

/* A wait must report the dead owner, also if it has timed out meanwhile. */
static void dead_owner(void) {
    for (long signals = 0; signals < 2; signals++) {
        make_mutex(PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_ROBUST);
        pthread_mutex_lock(&mutex);
        pthread_t thread = spawn(die_holding, signals);
        int error = 0;
        while (!flag) {
            struct timespec soon = in_seconds(CLOCK_REALTIME, signals ? 100 : 0);
            error = pthread_cond_timedwait(&condition, &mutex, &soon);
        }
        CHECK(error == EOWNERDEAD && pthread_mutex_unlock(&mutex) == 0);
        CHECK(pthread_mutex_lock(&mutex) == ENOTRECOVERABLE);
        join(thread);
    }
}

static void bad_times(void) {
    const struct timespec past = {-1, 0}, bad = {0, 1000000000};
    make_mutex(PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_STALLED);
    CHECK(pthread_cond_wait(&condition, &mutex) == EPERM);
    CHECK(pthread_mutex_timedlock(&mutex, &past) == 0 && pthread_mutex_timedlock(&mutex, &past) == EDEADLK);
    CHECK(pthread_cond_timedwait(&condition, &mutex, &past) == ETIMEDOUT);
    CHECK(pthread_cond_timedwait(&condition, &mutex, &bad) == EINVAL);
    CHECK(pthread_cond_clockwait(&condition, &mutex, CLOCK_PROCESS_CPUTIME_ID, &past) == EINVAL);
    CHECK(pthread_mutex_unlock(&mutex) == 0 && pthread_mutex_unlock(&mutex) == EPERM);
    CHECK(sem_timedwait(&go, &past) == -1 && errno == ETIMEDOUT);
    CHECK(sem_post(&go) == 0 && sem_timedwait(&go, &past) == 0);
    CHECK(sem_clockwait(&go, CLOCK_PROCESS_CPUTIME_ID, &past) == -1 && errno == EINVAL);
}

/* The thread has a request pending when it reaches one call, which must act on it. */
static void *reach_point(void *which) {
    sigset_t none;
    sigemptyset(&none);
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
    sem_post(&ready);
    sem_wait(&go);
    pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL);
    switch ((long)which) {
    case 0: usleep(0); break;
    case 1: pause(); break;
    case 2: sigsuspend(&none); break;
    default: sem_wait(&ready);
    }
    return which;
}

static void cancellation_points(void) {
    int missed = 0;
    for (long which = 0; which <= 3; which++) {
        make_mutex(PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_STALLED);
        pthread_t thread = spawn(reach_point, which);
        CHECK(sem_wait(&ready) == 0 && pthread_cancel(thread) == 0 && sem_post(&go) == 0);
        if (join(thread) != (long)PTHREAD_CANCELED) missed = fprintf(stderr, "call %ld went on\n", which);
    }
    CHECK(!missed);
}

static void *read_own_attributes(void *unused) {
    pthread_attr_t attributes;
    void *bottom;
    size_t size;
    sem_wait(&go);
    CHECK(pthread_getattr_np(pthread_self(), &attributes) == 0);
    pthread_attr_getdetachstate(&attributes, &flag);
    pthread_attr_getstack(&attributes, &bottom, &size);
    /* The kernel refuses to copy from a guard, in place of a fault. */
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], bottom, 1) == 1);
    for (long below = 1; below <= 1 << 20; below += 4096) CHECK(write(ends[1], (char *)bottom - below, 1) == -1);
    sem_post(&ready);
    return unused;
}

static void attributes_are_kept(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    make_mutex(PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_STALLED);
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setguardsize(&attributes, 1 << 20);
    CHECK(pthread_create(&thread, &attributes, read_own_attributes, NULL) == 0);
    CHECK(sem_post(&go) == 0 && sem_wait(&ready) == 0 && flag == PTHREAD_CREATE_DETACHED);
}

static void *wait_once(void *unused) {
    pthread_mutex_lock(&mutex);
    sem_post(&ready);
    while (!flag) pthread_cond_wait(&condition, &mutex);
    pthread_mutex_unlock(&mutex);
    return unused;
}

/* A condition variable may be destroyed and made anew as soon as its waiters have been woken. */
static void reuse_after_broadcast(void) {
    make_mutex(PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_STALLED);
    pthread_t thread = spawn(wait_once, 0);
    struct timespec now = in_seconds(CLOCK_REALTIME, 0);
    CHECK(sem_wait(&ready) == 0 && pthread_mutex_lock(&mutex) == 0);
    flag = 1;
    CHECK(pthread_cond_broadcast(&condition) == 0 && pthread_cond_destroy(&condition) == 0);
    CHECK(pthread_cond_init(&condition, NULL) == 0 && pthread_cond_timedwait(&condition, &mutex, &now) == ETIMEDOUT);
    pthread_mutex_unlock(&mutex);
    join(thread);
}

MAIN(CASE(dead_owner), CASE(bad_times), CASE(cancellation_points), CASE(attributes_are_kept), CASE(reuse_after_broadcast))
