// Locks on the heap, each held over a sleep by one thread and waited for by another.
#include <absl/synchronization/mutex.h>
#include <pthread.h>

#include <future>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <thread>

struct Account {
    long balance[5];
    std::mutex mu;
    std::shared_mutex rw;
    absl::Mutex queued;
    absl::CondVar changed;
};

struct shard {
    int count;
    pthread_mutex_t lock;
};

#define APART __attribute__((noinline))

static void nap() { std::this_thread::sleep_for(std::chrono::milliseconds(5)); }

APART void deposit(Account &account) {
    std::lock_guard guard(account.mu);
    nap();
}

APART void rebuild(Account *account) {
    std::unique_lock guard(account->rw);
    nap();
}

APART void count(shard *own) {
    pthread_mutex_lock(&own->lock);
    nap();
    own->count++;
    pthread_mutex_unlock(&own->lock);
}

APART void audit(Account &account) {
    absl::MutexLock guard(&account.queued); // site: abseil mutex
    nap();
}

APART void watch(Account &account) {
    absl::MutexLock guard(&account.queued);
    account.changed.WaitWithTimeout(&account.queued, absl::Milliseconds(5)); // site: abseil condition
}

APART void quote() {
    std::promise<void> price;
    std::thread supplier([&] { nap(), price.set_value(); });
    price.get_future().wait(); // site: future
    supplier.join();
}

template <typename Work> void in_two_threads(Work work) {
    auto repeat = [&] { for (int i = 0; i < 10; i++) work(), std::this_thread::sleep_for(std::chrono::milliseconds(1)); };
    std::thread other(repeat);
    repeat();
    other.join();
}

int main() {
    auto account = std::make_unique<Account>();
    auto shards = std::make_unique<shard[]>(4);
    in_two_threads([&] { deposit(*account); });
    in_two_threads([&] { rebuild(account.get()); });
    in_two_threads([&] { count(&shards[2]); });
    in_two_threads([&] { audit(*account); });
    watch(*account);
    quote();
}
