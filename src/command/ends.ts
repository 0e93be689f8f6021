/** From a plan to open ends. Nothing is created or changed until every check has passed. */
import { EISDIR, S_IFDIR } from "../../ffi/constants.ts";
import { stat } from "../../ffi/files.ts";
import { lookAt, openForReadBack, openOutput, requireReadable, STDOUT } from "../endpoint/open.ts";
import { isStorage, kindOf, type Port, sameFile, withDirectIo } from "../endpoint/port.ts";
import { removeUnused, swapped } from "../endpoint/replace.ts";
import { reserveBuffers } from "../engine/buffers.ts";
import { bytesToRead, inputStart, outputReach } from "../engine/extent.ts";
import type { Ends } from "../engine/transfer.ts";
import { callFailure, dataFailure, usageFailure } from "../failure.ts";
import { folderOf, linkTarget } from "../paths.ts";
import { type End, limitBytes, type Plan } from "../plan.ts";
import { type Destination, previewOf } from "../report/preview.ts";
import type { Reporter } from "../report/reporter.ts";
import { requireLibraries } from "../stage/compression.ts";
import type { Watch } from "../tally.ts";
import { claimOutput } from "./claim.ts";
import { outputStart, refuseOvertaking } from "./overlap.ts";

/** For each output: its port if it is open already, as a disk is. */
export type Claims = readonly (Port | undefined)[];

export function guardOutputs(plan: Plan, input: Port, watch: Watch): Claims {
  if (plan.guards === "none") return [];
  const force = plan.guards === "forced";
  const found = plan.outputs.map((end: End): ReturnType<typeof lookAt> => lookAt(end, STDOUT));
  for (const [index, end] of plan.outputs.entries()) {
    const there = found[index];
    if (!there) continue;
    const repeated = found.slice(0, index).some((other): boolean => other !== undefined && sameFile(other, there));
    if (repeated && kindOf(there) === "disk") throw usageFailure(end.name, "the same device is named twice");
    if (plan.checks.verify) requireReadable(end.name, kindOf(there));
    if (!force) refuseOvertaking(plan, input, end, there);
  }
  const reach = plan.writing.seek + (outputReach(plan, input) ?? 0n);
  return plan.outputs.map((end: End): Port | undefined =>
    claimOutput(end, { force, dryRun: plan.dryRun, reach }, watch),
  );
}

export function showPlan(plan: Plan, input: Port, reporter: Reporter): void {
  const outputs = plan.outputs.map((end: End): Destination => {
    const found = lookAt(end, STDOUT);
    const folder = end.path === undefined || found ? undefined : stat(folderOf(linkTarget(end.path)));
    if (typeof folder === "number") throw callFailure("open", end.name, folder);
    if (found?.type === S_IFDIR) throw callFailure("open", end.name, -EISDIR);
    return {
      name: end.name,
      start: outputStart(plan, end, found),
      length: outputReach(plan, input),
      created: !found,
    };
  });
  if (input.stat.type === S_IFDIR) throw callFailure("read", input.name, -EISDIR);
  const source = { name: input.name, start: inputStart(plan, input), length: bytesToRead(plan, input) };
  const wanted = plan.reading.mustReachLimit ? limitBytes(plan.reading) : undefined;
  if (source.length !== undefined && source.length < (wanted ?? 0n)) {
    throw dataFailure(input.name, `would end after ${source.length} of ${wanted} bytes`);
  }
  reporter.state("plan", previewOf(plan, source, outputs));
}

function goDirect(port: Port, watch: Watch): Port {
  const direct = withDirectIo(port);
  if (direct.alignment === 0 && isStorage(port.kind)) {
    watch.notice({ kind: "text", subject: port.name, text: "has no direct I/O; going through the page cache" });
  }
  return direct;
}

export function openEnds(plan: Plan, input: Port, claims: Claims, watch: Watch): Ends {
  const buffers = reserveBuffers(plan, input);
  requireLibraries(plan.stages);
  const outputs: Port[] = [];
  try {
    for (const [index, end] of plan.outputs.entries())
      outputs.push(claims[index] ?? openOutput(end, plan.writing, watch));
    // The guards claim every disk that they see, so any other has taken its name since.
    const unseen = outputs.find(({ kind }, index) => kind === "disk" && !claims[index]);
    if (unseen && plan.guards !== "none") throw swapped(unseen.name);
    const readers = plan.checks.verify ? outputs.map((port: Port): Port => openForReadBack(port, watch)) : [];
    return {
      input: plan.direct ? goDirect(input, watch) : input,
      outputs:
        plan.direct || plan.writing.disks ? outputs.map((port: Port): Port => goDirect(port, watch)) : outputs,
      readers,
      buffers,
    };
  } catch (thrown) {
    for (const port of outputs) {
      if (port.created && !removeUnused(port, watch))
        watch.notice({ kind: "text", subject: port.name, text: "was created, and could not be removed again" });
    }
    throw thrown;
  }
}
