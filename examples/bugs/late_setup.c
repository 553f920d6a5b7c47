/* Order: a sleep stands in for waiting until the settings exist. */
#include <semaphore.h>
#include <unistd.h>

#include "bug.h"

static sem_t loaded;
static int limit = 8, *settings;

static void *load(void *unused) {
    settings = &limit;
    sem_post(&loaded);
    return unused;
}

static void *serve(void *unused) {
    fixed ? sem_wait(&loaded) : usleep(1000);
    assert(*settings == 8);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    sem_init(&loaded, 0, 0);
    run(1, load, serve, NULL);
}
