/** From a plan to open ends. Nothing is created or changed until every check has passed. */
import { unlink } from "../../ffi/files.ts";
import { lookAt, openForReadBack, openOutput, requireReadable, STDOUT } from "../endpoint/open.ts";
import { isStorage, kindOf, type Port, sameFile, withDirectIo } from "../endpoint/port.ts";
import { reserveBuffers } from "../engine/buffers.ts";
import { bytesToRead, inputStart, outputReach } from "../engine/extent.ts";
import type { Ends } from "../engine/transfer.ts";
import { usageFailure } from "../failure.ts";
import { linkTarget } from "../paths.ts";
import type { End, Plan } from "../plan.ts";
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
    const stat = found[index];
    if (!stat) continue;
    const repeated = found.slice(0, index).some((other): boolean => other !== undefined && sameFile(other, stat));
    if (repeated && kindOf(stat) === "disk") throw usageFailure(end.name, "the same device is named twice");
    if (plan.checks.verify) requireReadable(end.name, kindOf(stat));
    if (!force) refuseOvertaking(plan, input, end, stat);
  }
  const reach = plan.writing.seek + (outputReach(plan, input) ?? 0n);
  return plan.outputs.map((end: End): Port | undefined =>
    claimOutput(end, { force, dryRun: plan.dryRun, reach }, watch),
  );
}

export function showPlan(plan: Plan, input: Port, reporter: Reporter): void {
  const outputs = plan.outputs.map((end: End): Destination => {
    const found = lookAt(end, STDOUT);
    return {
      name: end.name,
      start: outputStart(plan, end, found),
      length: outputReach(plan, input),
      created: !found,
    };
  });
  const source = { name: input.name, start: inputStart(plan, input), length: bytesToRead(plan, input) };
  reporter.state("plan", previewOf(plan, source, outputs));
}

function directly(port: Port, watch: Watch): Port {
  const direct = withDirectIo(port);
  if (direct.alignment === 0 && isStorage(port.kind)) {
    watch.notice({ kind: "text", subject: port.name, text: "has no direct I/O; going through the page cache" });
  }
  return direct;
}

export function openEnds(plan: Plan, input: Port, claims: Claims, watch: Watch): Ends {
  const buffers = reserveBuffers(plan, isStorage(input.kind));
  requireLibraries(plan.stages);
  const outputs: Port[] = [];
  try {
    for (const [index, end] of plan.outputs.entries())
      outputs.push(claims[index] ?? openOutput(end, plan.writing, watch));
    const readers = plan.checks.verify ? outputs.map((port: Port): Port => openForReadBack(port, watch)) : [];
    return {
      input: plan.direct ? directly(input, watch) : input,
      outputs:
        plan.direct || plan.writing.disks ? outputs.map((port: Port): Port => directly(port, watch)) : outputs,
      readers,
      buffers,
    };
  } catch (thrown) {
    for (const { created, path } of outputs) if (created && path !== undefined) unlink(linkTarget(path));
    throw thrown;
  }
}
