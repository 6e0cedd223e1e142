// node loop.js block|child|pool|idle
const { execSync } = require("child_process");
const { open } = require("fs/promises");

const modes = {
  block: () => setInterval(() => { for (const until = Date.now() + 200; Date.now() < until; ); }, 20),
  child: () => setInterval(() => execSync("sleep 0.2"), 20),
  idle: () => setInterval(() => {}, 20),
  pool: () => Array.from({ length: 32 }, async (_, number) => {
    for (const file = await open(`node-${number}.log`, "w"); ; await file.sync())
      await file.write(Buffer.alloc(4096), 0, 4096, 0);
  }),
};
modes[process.argv[2]]();
setTimeout(process.exit, 2500);
