/* Writes more than any pipe holds without blocking, and says on standard error how many calls that took. */
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

static char bytes[8 << 20];

static void *flood(void *unused) {
    long calls = 0;
    fcntl(1, F_SETFL, O_NONBLOCK);
    for (size_t done = 0; done < sizeof bytes; calls++) {
        ssize_t written = write(1, bytes + done, sizeof bytes - done);
        done += written > 0 ? written : 0;
    }
    fprintf(stderr, "calls: %ld.\n", calls);
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, flood, NULL);
    pthread_join(thread, NULL);
}
