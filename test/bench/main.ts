/** `npm run bench [-- PATTERN]`: runs dj and its peers in turn, checks dj's copies, and prints the ratios. */
import { mkdtempSync, rmSync } from "node:fs";
import { cpus, release, tmpdir } from "node:os";
import { join } from "node:path";
import { ENV, ROOT } from "../support/shell.ts";
import { JOBS, YARDSTICKS } from "./jobs.ts";
import { peakMebibytes, race, run } from "./measure.ts";

const pattern = new RegExp(process.argv[2] ?? "");
const folder = mkdtempSync(join(tmpdir(), "dj-bench-"));
const isInstalled = (command) =>
  Bun.spawnSync(["bash", "-c", `command -v ${command}`], { env: ENV }).exitCode === 0;
const TOOLS = ["busybox", "pv", "dc3dd", "openssl", "bmaptool", "zstd", "xz", "ddrescue"].filter(
  (tool) => !isInstalled(tool),
);

function measure(job) {
  const missing = TOOLS.find((tool) => job.peers.some((peer) => peer.includes(`${tool} `)));
  if (missing || (job.disk && !ENV.D)) return `skipped: needs ${missing ?? "root and loop devices"} | | | | |`;
  run(job.needs ?? ":", folder);
  const [ours, ...theirs] = race(job, folder);
  const best = Math.min(...theirs);
  const peer = job.peers[theirs.indexOf(best)].replaceAll("|", "\\|");
  const ratio = `${(best / ours).toFixed(2)}x${best / ours < job.target ? " (short)" : ""}`;
  return [
    ours.toFixed(3),
    `\`${peer}\``,
    best.toFixed(3),
    ratio,
    job.target ? `${job.target}x` : "none",
    peakMebibytes(job, folder).toFixed(0),
  ].join(" | ");
}

try {
  for (const [name, source] of Object.entries(YARDSTICKS)) {
    await Bun.write(join(ROOT, `dist/${name}.ts`), source);
    run(`sh ${ROOT}/scripts/build --other dist/${name}.ts $PWD/${name}; rm ${ROOT}/dist/${name}.ts`, folder);
  }
  run("head -c 1G /dev/urandom >a; base64 a | head -c 1G >text || true", folder);
  run("{ head -c 340M a; head -c 340M text; head -c 344M /dev/zero; } >img; truncate -s 1G disk; sync", folder);
  if (process.getuid() === 0) ENV.D = run("losetup --find --show disk || true", folder);
  console.log(
    `${cpus().length} x ${cpus()[0].model}, Linux ${release()}, ${run("df --output=fstype . | tail -1", folder)}\n`,
  );
  console.log("| Job | dj, s | Fastest peer | Its s | Ratio | Target | dj, MiB |\n|---|---|---|---|---|---|---|");
  for (const job of JOBS.filter(({ name }) => pattern.test(name))) console.log(`| ${job.name} | ${measure(job)} |`);
} finally {
  if (ENV.D) run("losetup -d $D", folder);
  rmSync(folder, { recursive: true });
}
