/** What the disk commands share: their voice, their kind of plan, and the question before a disk is overwritten. */
import { S_IFBLK } from "../../ffi/constants.ts";
import { stat } from "../../ffi/files.ts";
import { isTerminal, sectorSize } from "../../ffi/ioctl.ts";
import type { Use } from "../cli/getopt.ts";
import { describeDisk } from "../device/describe.ts";
import type { Medium } from "../device/signatures.ts";
import { nodeNumbered } from "../device/sysfs.ts";
import { readStack } from "../device/usage.ts";
import { peeker } from "../endpoint/peek.ts";
import type { Port } from "../endpoint/port.ts";
import { callFailure, Failure, Status } from "../failure.ts";
import { type End, namedEnd, type Plan, type Voice, wholeCopy } from "../plan.ts";
import { secondsSince } from "../report/dialect.ts";
import { clock } from "../report/progress.ts";
import type { Reporter } from "../report/reporter.ts";
import { escaped, STDERR } from "../report/terminal.ts";
import type { Delivery } from "../tally.ts";
import { exactSize, humanSize } from "../units.ts";
import type { Claims } from "./ends.ts";
import { ask, findTerminal } from "./question.ts";

type SharedOption = "progress" | "no-progress" | "quiet" | "json" | "force" | "dry-run";

export interface SharedWords {
  has(name: SharedOption): boolean;
  usesOf(...names: SharedOption[]): Use[];
}

export function diskVoice(task: string, given: SharedWords): Voice {
  const asked = given.usesOf("progress", "no-progress").at(-1)?.name;
  const level = 2 - given.usesOf("quiet").length;
  const json = given.has("json");
  const progress = asked === undefined ? level === 2 && !json && isTerminal(STDERR) : asked === "progress";
  return { style: json ? "json" : "summary", task, level, progress };
}

/** A whole copy that is on the medium before it counts. */
export function durablePlan(input: End, outputs: readonly End[], given: SharedWords): Plan {
  const plan = wholeCopy(input, outputs);
  const guards = given.has("force") ? "forced" : "on";
  return { ...plan, writing: { ...plan.writing, sync: "durable" }, guards, dryRun: given.has("dry-run") };
}

export function overwritingPlan(input: End, devices: readonly string[], verify: boolean, given: SharedWords): Plan {
  const plan = durablePlan(input, devices.map(namedEnd), given);
  return {
    ...plan,
    writing: { ...plan.writing, create: "never", disks: true },
    checks: { ...plan.checks, verify },
  };
}

/** Not even `--force` makes a disk out of anything else. */
export function requireBlockDevices(paths: readonly string[]): void {
  for (const path of paths) {
    const found = stat(path);
    if (typeof found !== "number" && found.type === S_IFBLK) continue;
    const cause = typeof found === "number" ? `: ${callFailure("stat", path, found).message}` : "";
    throw new Failure(Status.refused, path, `not a block device${cause}`, {
      advice: ["'dj devices' lists the disks."],
    });
  }
}

export function mediumOf(port: Port, reporter: Reporter): Medium {
  return { name: port.name, fd: port.fd, size: Number(port.size), peek: peeker(port, reporter) };
}

export function sectorSizeOf({ name, fd }: Port): number {
  const size = sectorSize(fd);
  if (size < 0) throw callFailure("stat", name, size);
  return size;
}

/** Labels, models and mount points are a stranger's text, so they are escaped wherever the line goes. */
function targetLine({ name, size = 0n, stat: { device } }: Port): string {
  const node = nodeNumbered(device);
  const disk = node && describeDisk(node, readStack());
  const labels = disk?.labels.length ? `labels: ${disk.labels.join(", ")}` : "no labels";
  const facts = [humanSize(Number(size)), disk?.model || "unknown model", labels, ...(disk?.uses ?? [])];
  return `  ${name}, ${escaped(facts.join(", "))}`;
}

/** `--force` is no answer: it overrides guards, not the person. */
export function confirm(intent: string, claims: Claims, yes: boolean, reporter: Reporter): void {
  const targets = claims.flatMap((port): string[] => (port ? [targetLine(port)] : []));
  if (yes) {
    for (const line of targets) reporter.notice({ kind: "text", subject: "target", text: line.trim() });
    return;
  }
  const terminal = findTerminal();
  if (terminal === undefined) {
    throw new Failure(Status.refused, undefined, "there is no terminal to ask on; --yes goes ahead without asking");
  }
  if (!ask(terminal, [`${intent}:`, ...targets], "What is there now will be lost. Go ahead?", reporter)) {
    throw new Failure(Status.refused, undefined, "not confirmed; nothing was written");
  }
}

export function elapsed({ tally }: Reporter): string {
  const seconds = secondsSince(tally.startedAt);
  return seconds < 60 ? `${seconds.toFixed(1)} s` : clock(seconds);
}

/** One line for each disk. */
export function deliveryLines(reporter: Reporter, verb: string): string[] {
  return (reporter.result?.outputs ?? []).map(({ name, bytes, ok, verified }: Delivery): string => {
    if (!ok) return `${name}: FAILED after ${exactSize(bytes)}; do not rely on its contents`;
    return `${name}: ${verb} ${exactSize(bytes)} in ${elapsed(reporter)}, synced ${verified ? "and verified" : "but not read back"}`;
  });
}
