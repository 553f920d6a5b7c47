/* The wrong lock: each thread guards the same count with another mutex. */
#include "bug.h"

static pthread_mutex_t stock_mutex = PTHREAD_MUTEX_INITIALIZER, order_mutex = PTHREAD_MUTEX_INITIALIZER;
static int stock = 10;

static void change(pthread_mutex_t *mutex, int by) {
    pthread_mutex_lock(mutex);
    stock += by;
    pthread_mutex_unlock(mutex);
}

static void *deliver(void *unused) {
    change(&stock_mutex, 5);
    return unused;
}

static void *sell(void *unused) {
    change(fixed ? &stock_mutex : &order_mutex, -1);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(2, deliver, sell, NULL);
    assert(stock == 19);
}
