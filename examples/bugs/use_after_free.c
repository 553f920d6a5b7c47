/* Use after free: a session is looked up under the lock, and used outside it. */
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct session { long padding[2]; volatile bool is_open; } *cached;

static void *use(void *unused) {
    pthread_mutex_lock(&mutex);
    struct session *session = cached;
    unlock_if(!fixed, &mutex);
    if (session) assert(session->is_open);
    unlock_if(fixed, &mutex);
    return unused;
}

static void *evict(void *unused) {
    pthread_mutex_lock(&mutex);
    struct session *session = cached;
    cached = NULL;
    pthread_mutex_unlock(&mutex);
    session->is_open = false;
    free(session);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    cached = malloc(sizeof *cached);
    cached->is_open = true;
    run(1, use, evict, NULL);
}
