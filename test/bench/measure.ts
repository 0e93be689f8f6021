/** Times shell commands against each other, in turn, so that a change in the machine's mood hits all alike. */
import { ENV } from "../support/shell.ts";

export function run(script, folder) {
  const { exitCode, stdout, stderr } = Bun.spawnSync(["bash", "-c", `set -e -o pipefail; ${script}`], {
    cwd: folder,
    env: ENV,
  });
  if (exitCode !== 0) throw new Error(`${script}\nexited with ${exitCode}: ${stderr}`);
  return stdout.toString().trim();
}

/** The shell reads the clock, so that its own start is not counted. */
function seconds(script, folder) {
  const times = run(
    `a=$EPOCHREALTIME; { ${script}; } >/dev/null 2>err.log || { cat err.log >&2; false; }; echo $a $EPOCHREALTIME`,
    folder,
  );
  const [start, end] = times.split(" ").map(Number);
  return end - start;
}

/**
 * Gives the best seconds of each command. dj's comes first, and its result is checked. The best, since a virtual
 * machine hands free memory back to its host, and a run that has to fetch it again is several times slower.
 */
export function race({ dj, peers, before = ":", check = ":", rounds = 5 }, folder) {
  const commands = [dj, ...peers];
  const times = commands.map(() => []);
  run(before, folder);
  seconds(dj, folder);
  run(check, folder);
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < commands.length; turn++) {
      const index = (turn + round) % commands.length;
      run(before, folder);
      times[index].push(seconds(commands[index], folder));
    }
  }
  return times.map((each) => Math.min(...each));
}

export function peakMebibytes({ dj, before = ":" }, folder) {
  run(`${before}; dj() { /usr/bin/time -o peak -f %M dj "$@"; }; { ${dj}; } >/dev/null 2>&1`, folder);
  return Number(run("tail -1 peak", folder)) / 1024;
}
