/** Times shell commands against each other, in turn, so that a change in the machine's mood hits all alike. */
import { inGuest } from "../support/guest.ts";
import { ENV } from "../support/shell.ts";

function spawn(script, folder, pinned = false) {
  const command = [...(pinned ? ["taskset", "-c", "0"] : []), "bash", "-c", `set -e -o pipefail; ${script}`];
  const result = Bun.spawnSync(command, { cwd: folder, env: ENV });
  if (result.exitCode !== 0) throw new Error(`${script}\nexited with ${result.exitCode}: ${result.stderr}`);
  return result;
}

export const run = (script, folder) => spawn(script, folder).stdout.toString().trim();

/** The shell reads the clocks, so that its own start is not counted. Prints seconds: elapsed, user and system. */
const timed = (script) =>
  `TIMEFORMAT='%R %U %S'; { time { ${script}; } >/dev/null 2>err.log; } 2>&1 || { cat err.log >&2; false; }`;

function sampleOf(line) {
  const [seconds, user, system] = line.split(" ").map(Number);
  return { seconds, cpu: user + system };
}

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** The spread is the distance between the quartiles, as a share of the median. */
function summary(samples) {
  const times = samples.map(({ seconds }) => seconds).sort((a, b) => a - b);
  const quarter = (times.length - 1) >> 2;
  const spread = (times.at(-1 - quarter) - times[quarter]) / median(times);
  return { seconds: median(times), spread, cpu: median(samples.map(({ cpu }) => cpu)) };
}

/** The index of each command in the order of running. Each round starts one further on. */
const turns = (count, rounds) =>
  Array.from({ length: count * rounds }, (_, n) => (n + Math.floor(n / count)) % count);

/** A summary for each command. dj's comes first. */
export function race({ dj, peers, before = ":", rounds = 5 }, folder, pinned) {
  const commands = [dj, ...peers];
  const samples = commands.map(() => []);
  for (const index of turns(commands.length, rounds)) {
    // A peer that has twice taken half as long again as another is not the best, and is not run further.
    const best = Math.min(
      ...samples
        .slice(1)
        .flat()
        .map(({ seconds }) => seconds),
    );
    if (index > 0 && samples[index].length > 1 && samples[index].every(({ seconds }) => seconds > 1.5 * best))
      continue;
    run(before, folder);
    samples[index].push(sampleOf(spawn(timed(commands[index]), folder, pinned).stdout.toString()));
  }
  return samples.map(summary);
}

/** The same in an emulated machine with one core or two. */
export async function raceInGuest({ dj, peers, guest, rounds = 3 }, pinned) {
  const commands = [dj, ...peers];
  const order = turns(commands.length, rounds);
  const scripts = ["dj --version", ...order.map((index) => timed(commands[index]))];
  const [, ...results] = await inGuest({ ...guest, cores: pinned ? 1 : 2 }, scripts);
  const failed = results.find(({ status }) => status !== 0);
  // QEMU 7.2's NVMe now and then loses the answers to finished requests, and the guest waits for them for good.
  if (failed?.status === null) throw new Error("the guest stopped answering; run this job again");
  if (failed) throw new Error(failed.err);
  return commands.map((_, index) =>
    summary(results.filter((_, n) => order[n] === index).map(({ out }) => sampleOf(out))),
  );
}

/** Runs dj once and checks its result. Gives its peak memory in MiB. */
export function checkedRun({ dj, before = ":", check = ":" }, folder) {
  run(`${before}; dj() { /usr/bin/time -o peak -f %M dj "$@"; }; { ${dj}; } >/dev/null 2>&1`, folder);
  run(check, folder);
  return Number(run("tail -1 peak", folder)) / 1024;
}
