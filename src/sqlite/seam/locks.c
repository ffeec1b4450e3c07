/* File locks that are safe beside another copy of SQLite in the same process. They serve the
** libraries in bindings/, on Linux.
**
** A POSIX lock belongs to the process. Two copies of SQLite in one process do not exclude each
** other, and closing any descriptor of a file drops the locks of both. So three of the unix VFS's
** system calls are replaced:
**
** - fcntl takes open-file-description locks. They conflict with POSIX locks, in this process too, and
**   outlast the closing of other descriptors. SQLite counts on one owner for all of its locks on a
**   file, so each file has one lock descriptor, whichever of SQLite's descriptors asks.
** - close only parks the descriptor. A file's descriptors are closed together, once SQLite uses none
**   and closing them can drop no POSIX lock.
** - open takes a parked descriptor if one fits, so that they do not pile up.
**
** A forked child closes the lock descriptors. As with POSIX locks, it then neither holds its parent's
** locks nor can release them. A lock descriptor is opened anew through /proc and never mapped, since
** a duplicate or a mapping would keep the locks alive in the child. Where that fails, or the kernel
** lacks such locks, the file gets POSIX locks. */

#include <dirent.h>

/* How many files may stay open, unused by SQLite, only because someone has a lock on them. */
#define ARIEL_MAX_IDLE_FILES 16

typedef struct ArielFile {
  struct ArielFile *next;
  dev_t device;
  ino_t inode;
  int users;            /* How many of its descriptors SQLite has open. */
  int lock_fd;          /* -1 until it is needed. */
  int can_write_lock;   /* Whether lock_fd is open for writing. */
  int has_shared_lock;  /* Whether lock_fd has a read lock on SQLite's SHARED range. */
  int uses_posix_locks; /* Set if no lock descriptor could be had. */
} ArielFile;

typedef struct ArielDescriptor {
  ArielFile *file; /* Null if the descriptor is none of ours. */
  int mode;        /* O_RDONLY, O_WRONLY or O_RDWR. */
  int is_parked;
} ArielDescriptor;

/* Every function below but the three system calls needs the mutex held. */
static struct {
  pthread_mutex_t mutex;
  ArielFile *files;             /* The one last closed comes first. */
  ArielDescriptor *descriptors; /* By number. Lock descriptors are parked ones. */
  int capacity;
  int parked;
} arielLocks = {PTHREAD_MUTEX_INITIALIZER, 0, 0, 0, 0};

static void arielLocksEnter(void) {
  pthread_mutex_lock(&arielLocks.mutex);
}

static void arielLocksLeave(void) {
  int error = errno;
  pthread_mutex_unlock(&arielLocks.mutex);
  errno = error;
}

static int arielIsFile(const ArielFile *file, const struct stat *status) {
  return file->device == status->st_dev && file->inode == status->st_ino;
}

static ArielFile *arielFindFile(const struct stat *status) {
  ArielFile *file = arielLocks.files;
  while (file && !arielIsFile(file, status)) file = file->next;
  return file;
}

static ArielFile *arielFileOf(int fd) {
  return fd >= 0 && fd < arielLocks.capacity ? arielLocks.descriptors[fd].file : 0;
}

/* Whether `fd` is open on this file. The application may have closed it behind our back. */
static int arielIsOpenOn(int fd, const ArielFile *file) {
  struct stat status;
  return fstat(fd, &status) == 0 && arielIsFile(file, &status);
}

static void arielSetParked(int fd, int is_parked) {
  ArielDescriptor *descriptor = &arielLocks.descriptors[fd];
  int change = is_parked - descriptor->is_parked;
  descriptor->is_parked = is_parked;
  descriptor->file->users -= change;
  arielLocks.parked += change;
}

static void arielForget(int fd) {
  ArielFile *file = arielFileOf(fd);
  if (!file) return;
  arielSetParked(fd, 0);
  file->users--;
  if (file->lock_fd == fd) file->lock_fd = -1;
  arielLocks.descriptors[fd].file = 0;
}

/* Notes that a descriptor is in use. Gives its file, or null if it has none that others can lock. */
static ArielFile *arielTrack(int fd, int mode) {
  struct stat status;
  arielForget(fd);
  if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode) || status.st_nlink == 0) return 0;
  if (fd >= arielLocks.capacity) {
    int capacity = 2 * fd + 16;
    ArielDescriptor *grown = realloc(arielLocks.descriptors, capacity * sizeof *grown);
    if (!grown) return 0;
    memset(grown + arielLocks.capacity, 0, (capacity - arielLocks.capacity) * sizeof *grown);
    arielLocks.descriptors = grown;
    arielLocks.capacity = capacity;
  }
  ArielFile *file = arielFindFile(&status);
  if (!file) {
    if (!(file = malloc(sizeof *file))) return 0;
    *file = (ArielFile){arielLocks.files, status.st_dev, status.st_ino, .lock_fd = -1};
    arielLocks.files = file;
  }
  file->users++;
  arielLocks.descriptors[fd] = (ArielDescriptor){file, mode, 0};
  return file;
}

/* A length of 0 reaches to the end of the file. */
static int arielSetLock(int fd, int type, off_t start, off_t length) {
  struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_start = start, .l_len = length};
  return fcntl(fd, F_OFD_SETLK, &lock);
}

/* Gives a file a lock descriptor with the rights of `fd`, unless it has one. Says whether it has. */
static int arielProvideLockFd(ArielFile *file, int fd) {
  int mode = arielLocks.descriptors[fd].mode;
  int former = file->lock_fd;
  if (former >= 0 && (file->can_write_lock || mode == O_RDONLY)) return 1;
  char path[32];
  snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
  int fresh = open(path, mode | O_CLOEXEC);
  if (fresh < 0) return 0;
  if (arielTrack(fresh, mode) != file) {
    /* Out of memory. It stays open, as closing it would drop the process's POSIX locks. */
    errno = ENOMEM;
    return 0;
  }
  arielSetParked(fresh, 1);
  /* This also shows whether the kernel has such locks. */
  int type = former >= 0 && file->has_shared_lock ? F_RDLCK : F_UNLCK;
  if (arielSetLock(fresh, type, SHARED_FIRST, SHARED_SIZE) != 0) return 0;
  if (former >= 0) arielSetLock(former, F_UNLCK, 0, 0);
  file->lock_fd = fresh;
  file->can_write_lock = mode != O_RDONLY;
  return 1;
}

/* glibc 2.32 and later say whether the process has never had a second thread. */
extern char __libc_single_threaded __attribute__((weak));

/* Whether anyone has a lock on an idle file. If not, another thread could take one before the file is
** closed, and lose it. A write lock prevents that, where the file can be written. It also keeps other
** programs waiting for that instant, so a process with one thread goes without. */
static int arielIsLocked(ArielFile *file, int fd) {
  int is_only_thread = &__libc_single_threaded && __libc_single_threaded;
  if (!is_only_thread && arielProvideLockFd(file, fd) && file->can_write_lock) {
    return arielSetLock(file->lock_fd, F_WRLCK, 0, 0) != 0 && (errno == EAGAIN || errno == EACCES);
  }
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
  return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

/* Whether other code in this process has the file open, and so may be the one that has locked it. */
static int arielIsOpenElsewhere(const ArielFile *file) {
  DIR *folder = opendir("/proc/self/fd");
  if (!folder) return 0;
  int found = 0;
  for (struct dirent *entry; !found && (entry = readdir(folder));) {
    int fd = entry->d_name[0] == '.' ? -1 : atoi(entry->d_name);
    found = arielFileOf(fd) != file && arielIsOpenOn(fd, file);
  }
  closedir(folder);
  return found;
}

static int arielMayClose(ArielFile *file, int is_surplus) {
  struct stat status;
  int fd = 0;
  while (fd < arielLocks.capacity && arielFileOf(fd) != file) fd++;
  if (fd == arielLocks.capacity || fstat(fd, &status) != 0 || !arielIsFile(file, &status)) return 1;
  if (status.st_nlink == 0 || file->uses_posix_locks) return 1;
  return !arielIsLocked(file, fd) || (is_surplus && !arielIsOpenElsewhere(file));
}

static void arielCloseParked(int fd) {
  if (arielIsOpenOn(fd, arielFileOf(fd))) close(fd);
  arielForget(fd);
}

/* Closes the files that SQLite does not use, as far as that drops no lock. */
static void arielCloseIdleFiles(void) {
  int kept = 0;
  for (ArielFile **link = &arielLocks.files, *file; (file = *link);) {
    if (file->users > 0 || !arielMayClose(file, kept >= ARIEL_MAX_IDLE_FILES)) {
      kept += file->users == 0;
      link = &file->next;
      continue;
    }
    for (int fd = 0; fd < arielLocks.capacity; fd++) {
      if (arielFileOf(fd) == file && fd != file->lock_fd) arielCloseParked(fd);
    }
    if (file->lock_fd >= 0) arielCloseParked(file->lock_fd);
    *link = file->next;
    free(file);
  }
}

/* Takes a parked descriptor that open() could have given, or gives -1. */
static int arielUnpark(const char *path, int flags) {
  struct stat status;
  int mode = flags & O_ACCMODE;
  if (!arielLocks.parked || (flags & (O_EXCL | O_TRUNC)) || lstat(path, &status) != 0) return -1;
  ArielFile *file = arielFindFile(&status);
  for (int fd = 0; file && fd < arielLocks.capacity; fd++) {
    const ArielDescriptor *descriptor = &arielLocks.descriptors[fd];
    if (descriptor->file != file || !descriptor->is_parked || descriptor->mode != mode) continue;
    if (fd == file->lock_fd || fd < SQLITE_MINIMUM_FILE_DESCRIPTOR) continue;
    int rights = mode == O_RDONLY ? R_OK : R_OK | W_OK;
    if (!arielIsOpenOn(fd, file) || faccessat(AT_FDCWD, path, rights, AT_EACCESS) != 0) continue;
    arielSetParked(fd, 0);
    return fd;
  }
  return -1;
}

/* SQLite locks no journal, and opens one for each commit. A database so named is tracked late. */
static int arielIsJournal(const char *path) {
  const char *suffix = strrchr(path, '-');
  return suffix && (strcmp(suffix, "-journal") == 0 || strcmp(suffix, "-wal") == 0);
}

static int arielOpen(const char *path, int flags, int permissions) {
  int is_lockable = !arielIsJournal(path);
  arielLocksEnter();
  int fd = is_lockable ? arielUnpark(path, flags) : -1;
  arielLocksLeave();
  if (fd >= 0) return fd;
  if ((fd = open(path, flags, permissions)) < 0) return fd;
  arielLocksEnter();
  arielForget(fd);
  /* SQLite closes a descriptor this low at once, and counts on its number being free. */
  if (is_lockable && fd >= SQLITE_MINIMUM_FILE_DESCRIPTOR) arielTrack(fd, flags & O_ACCMODE);
  arielLocksLeave();
  return fd;
}

static int arielClose(int fd) {
  arielLocksEnter();
  ArielFile *file = arielFileOf(fd);
  int is_tracked = file != 0;
  if (is_tracked) arielSetParked(fd, 1);
  if (is_tracked && file->users == 0) {
    /* SQLite leaves some of its locks for close() to release. */
    if (file->lock_fd >= 0) arielSetLock(file->lock_fd, F_UNLCK, 0, 0);
    file->has_shared_lock = 0;
    ArielFile **link = &arielLocks.files;
    while (*link != file) link = &(*link)->next;
    *link = file->next;
    file->next = arielLocks.files;
    arielLocks.files = file;
    arielCloseIdleFiles();
  }
  arielLocksLeave();
  return is_tracked ? 0 : close(fd);
}

/* F_GETLK, F_SETLK or F_SETLKW. SQLite makes one such call at a time for a file's SHARED range, and
** its own descriptor keeps the file's record alive meanwhile. */
static int arielLock(int fd, int command, struct flock *lock) {
  arielLocksEnter();
  ArielFile *file = arielFileOf(fd);
  if (!file) file = arielTrack(fd, fcntl(fd, F_GETFL) & O_ACCMODE);
  int is_ready = file && !file->uses_posix_locks && arielProvideLockFd(file, fd);
  int is_exhausted = errno == EMFILE || errno == ENFILE || errno == ENOMEM;
  if (file && !is_ready && !is_exhausted && file->lock_fd < 0) file->uses_posix_locks = 1;
  int lock_fd = file ? file->lock_fd : -1;
  int uses_posix_locks = !file || file->uses_posix_locks;
  arielLocksLeave();
  if (uses_posix_locks) return fcntl(fd, command, lock);
  if (lock_fd < 0) return -1;

  lock->l_pid = 0;
  if (command == F_GETLK) return fcntl(lock_fd, F_OFD_GETLK, lock);
  int result = fcntl(lock_fd, command == F_SETLK ? F_OFD_SETLK : F_OFD_SETLKW, lock);
  if (result == 0 && (lock->l_start == SHARED_FIRST || lock->l_len == 0)) {
    file->has_shared_lock = lock->l_type == F_RDLCK;
  }
  return result;
}

static int arielFcntl(int fd, int command, ...) {
  va_list arguments;
  va_start(arguments, command);
  int is_lock = command == F_GETLK || command == F_SETLK || command == F_SETLKW;
  int result = is_lock ? arielLock(fd, command, va_arg(arguments, struct flock *))
                       : fcntl(fd, command, va_arg(arguments, int));
  va_end(arguments);
  return result;
}

/* A new process has no POSIX locks, so it may close anything. */
static void arielAfterFork(void) {
  for (int fd = 0; fd < arielLocks.capacity; fd++) {
    if (arielFileOf(fd) && arielLocks.descriptors[fd].is_parked) arielCloseParked(fd);
  }
  arielLocksLeave();
}

/* SQLITE_EXTRA_INIT_MUTEXED. SQLite calls it again after each sqlite3_shutdown(). */
int ariel_internal_replace_locks(const char *unused) {
  static int is_done = 0;
  UNUSED_PARAMETER(unused);
  if (is_done) return SQLITE_OK;
  if (pthread_atfork(arielLocksEnter, arielLocksLeave, arielAfterFork) != 0) return SQLITE_NOMEM;
  is_done = 1;
  /* With no default noted, xSetSystemCall takes ours for the ones to go back to. */
  for (int i = 0; i < ArraySize(aSyscall); i++) {
    sqlite3_syscall_ptr *call = &aSyscall[i].pCurrent;
    if (strcmp(aSyscall[i].zName, "open") == 0) *call = (sqlite3_syscall_ptr)arielOpen;
    if (strcmp(aSyscall[i].zName, "close") == 0) *call = (sqlite3_syscall_ptr)arielClose;
    if (strcmp(aSyscall[i].zName, "fcntl") == 0) *call = (sqlite3_syscall_ptr)arielFcntl;
  }
  return SQLITE_OK;
}
