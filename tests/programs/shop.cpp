// One wait of 30 ms on a std::mutex, three calls deep.
#include <chrono>
#include <mutex>
#include <thread>

namespace shop {
std::mutex till;
volatile int sales;

static inline __attribute__((always_inline)) void ring_up() {
    std::lock_guard<std::mutex> guard(till); // site: guard
    sales = sales + 1;
}

__attribute__((noinline)) void checkout(int items) {
    ring_up(); // site: checkout
    sales = sales + items;
}

__attribute__((noinline)) void serve() {
    checkout(2); // site: serve
    sales = sales + 1;
}
} // namespace shop

int main() {
    shop::till.lock();
    std::thread customer(shop::serve);
    while (__atomic_load_n(&shop::till.native_handle()->__data.__lock, __ATOMIC_SEQ_CST) != 2)
        std::this_thread::yield();
    std::this_thread::sleep_for(std::chrono::milliseconds(30));
    shop::till.unlock();
    customer.join();
}
