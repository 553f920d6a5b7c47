//! The functions that are exported just as [`calls`](crate::calls) has them, by module.

forward! {
    blocking: waitpid wait;
    cancellation: pthread_cancel pthread_testcancel pthread_setcanceltype;
    channels: socket socketpair pipe pipe2 eventfd epoll_create epoll_create1 dup;
    conditions: pthread_cond_wait pthread_cond_timedwait pthread_cond_clockwait pthread_cond_signal
        pthread_cond_broadcast pthread_barrier_wait;
    futex: syscall;
    hints: irs_hint_v1;
    locks: pthread_mutex_lock pthread_mutex_trylock pthread_mutex_unlock pthread_mutex_timedlock
        pthread_mutex_clocklock pthread_rwlock_rdlock pthread_rwlock_wrlock pthread_rwlock_tryrdlock
        pthread_rwlock_trywrlock pthread_rwlock_unlock pthread_rwlock_timedrdlock pthread_rwlock_timedwrlock
        pthread_rwlock_clockrdlock pthread_rwlock_clockwrlock pthread_spin_lock pthread_spin_trylock
        pthread_spin_unlock;
    once: pthread_once;
    polling: poll __poll_chk ppoll select pselect epoll_wait epoll_pwait epoll_ctl;
    random: getrandom getentropy arc4random_buf arc4random arc4random_uniform
        _ZNSt13random_device9_M_getvalEv rand srand random srandom lrand48 mrand48 drand48 srand48;
    semaphores: sem_wait sem_timedwait sem_clockwait sem_trywait sem_getvalue sem_post;
    signals: sigtimedwait sigwaitinfo sigwait pthread_kill kill timer_create;
    statics: __cxa_guard_acquire __cxa_guard_release __cxa_guard_abort;
    stdio: vfprintf __vfprintf_chk vprintf vdprintf __vprintf_chk vfwprintf __vfwprintf_chk fputws putwc
        fputwc putwchar fwrite puts fputs __assert_fail vwarn vwarnx perror fflush putchar putc fputc
        flockfile ftrylockfile funlockfile;
    streams: fopen fopen64 tmpfile tmpfile64 fdopen fclose fread __fread_chk fgets __fgets_chk getline
        getdelim __getdelim vfscanf __isoc99_vfscanf __isoc23_vfscanf ftell ftello ftello64 fseek fseeko
        fseeko64 rewind fgetpos fgetpos64 fsetpos fsetpos64 feof getc fgetc getchar ungetc;
    threads: pthread_create pthread_join pthread_tryjoin_np pthread_timedjoin_np pthread_clockjoin_np
        pthread_detach pthread_getattr_np _exit _Exit;
    time: clock_gettime clock sched_yield nanosleep usleep sleep clock_nanosleep time timespec_get
        gettimeofday;
    transfers: read __read_chk readv recv recvfrom recvmsg accept accept4 eventfd_read write send writev
        sendto sendmsg eventfd_write shutdown connect close;
    world: mmap/mmap64 munmap mprotect madvise mremap shmat sysconf get_nprocs get_nprocs_conf sched_getcpu
        sched_getaffinity pthread_getaffinity_np sched_setaffinity pthread_setaffinity_np
        pthread_attr_setaffinity_np;
}
