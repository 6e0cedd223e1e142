// node loop.js block|child|pool|idle
const { execSync } = require("child_process");
const { open } = require("fs/promises");

// Large, so that a sync takes a while even on a fast disk.
const block = Buffer.alloc(1 << 20, 1);

const modes = {
  block: () => setInterval(() => { for (const until = Date.now() + 200; Date.now() < until; ); }, 20),
  child: () => setInterval(() => execSync("sleep 0.2"), 20),
  idle: () => setInterval(() => {}, 20),
  pool: () => Array.from({ length: 32 }, async (_, number) => {
    for (const file = await open(`node-${number}.log`, "w"); ; await file.sync())
      await file.write(block, 0, block.length, 0);
  }),
};
modes[process.argv[2]]();
setTimeout(process.exit, 2500);
