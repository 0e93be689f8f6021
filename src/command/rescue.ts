/** `dj rescue SOURCE IMAGE MAP` */
import { O_CREAT, O_WRONLY } from "../../ffi/constants.ts";
import { BadValue, type Given } from "../cli/getopt.ts";
import { RESCUE } from "../cli/tables.ts";
import { parsePositive, parseSize } from "../cli/values.ts";
import { closePort, setLength } from "../endpoint/finish.ts";
import { lookAt, mustOpen } from "../endpoint/open.ts";
import { type Port, sameFile } from "../endpoint/port.ts";
import { createFile, swapped, temporaryFor } from "../endpoint/replace.ts";
import { PLAIN_SINK, Sink } from "../endpoint/sink.ts";
import { asFailure, Interrupted } from "../failure.ts";
import { linkTarget } from "../paths.ts";
import { namedEnd, type RescuePlan } from "../plan.ts";
import { preview } from "../report/preview.ts";
import type { Reporter } from "../report/reporter.ts";
import { Journal, placeMap, writeMap } from "../rescue/journal.ts";
import { LARGEST_READ, runPasses } from "../rescue/passes.ts";
import { pictureOf } from "../rescue/picture.ts";
import { RescueRun } from "../rescue/run.ts";
import { exactSize, humanSize } from "../units.ts";
import { confirm, diskVoice } from "./disks.ts";
import { type Command, type Job, tabled } from "./job.ts";
import { giveToInvoker, invoker, PRIVATE } from "./owner.ts";
import { requireComplete, showStatus, standingOf } from "./rescue-report.ts";
import { lockImage, type Setup, setUpRescue } from "./rescue-setup.ts";

function showPlan(plan: RescuePlan, { map, domain }: Setup, reporter: Reporter): void {
  const place = { start: BigInt(domain.start), length: BigInt(domain.end - domain.start) };
  const image = { ...place, name: plan.image, created: !lookAt(namedEnd(plan.image), -1) };
  const steps = [
    `pass over the ${exactSize(pictureOf(map, domain).rescued)} already rescued`,
    `keep ${plan.map} up to date`,
  ];
  reporter.state("plan", preview({ ...place, name: plan.source }, [image], steps));
}

/**
 * O_CREAT lets the kernel refuse a file that a stranger has laid ready in a folder like /tmp (protected_regular). It
 * would also refuse root the image that dj itself gave away, so a rescue that is under way does without.
 */
function reopenImage(existing: Port, { map }: Setup, reporter: Reporter): Port {
  const known = existing.stat.uid === invoker()?.uid || map.find("+", { start: 0, end: map.size }, true);
  const port = mustOpen(existing, known ? O_WRONLY : O_WRONLY | O_CREAT, reporter, PRIVATE);
  if (!sameFile(port.stat, existing.stat)) throw swapped(existing.name);
  return port;
}

/** The map comes before a new image: a rescue that is killed in between must not leave one that no map accounts for. */
function openOutputs(plan: RescuePlan, setup: Setup, temporary: string, reporter: Reporter): [Port, Journal] {
  const { map, sampler, domain, disk, existing } = setup;
  const found = disk ?? (existing && reopenImage(existing, setup, reporter));
  const standing = { position: domain.start, phase: "?", pass: 1 } as const;
  const first = placeMap(plan.map, setup.mapPort, temporary, reporter);
  const place = writeMap(first, map, sampler.samples(), standing, reporter);
  const image = found ?? lockImage(giveToInvoker(createFile(plan.image, PRIVATE, reporter), reporter), reporter);
  if ((image.size ?? 0n) < map.size) setLength(image, BigInt(map.size), reporter);
  return [image, new Journal(place, map, image, sampler)];
}

function run(plan: RescuePlan, yes: boolean, reporter: Reporter): void {
  const temporary = temporaryFor(linkTarget(plan.map), "map");
  reporter.holdSignals([temporary]);
  reporter.mayBlock();
  const setup = setUpRescue(plan, reporter);
  if (plan.dryRun) {
    showPlan(plan, setup, reporter);
    return;
  }
  const { map, domain, sector, reader, sampler } = setup;
  if (setup.occupied) confirm(`About to rescue ${plan.source} onto`, [setup.disk], yes, reporter);
  const [image, journal] = openOutputs(plan, setup, temporary, reporter);
  const sink = new Sink(image, { ...PLAIN_SINK, syncs: true }, reporter);
  const rescue = new RescueRun(map, domain, sector, { reader, image: sink, journal, sampler }, reporter);
  try {
    runPasses(rescue, plan.retries, plan.reverse);
    rescue.standing = { ...rescue.standing, phase: "+" };
  } catch (thrown) {
    if (!(thrown instanceof Interrupted)) reporter.fail(asFailure(thrown));
    else reporter.linger();
  }
  const picture = rescue.paint();
  reporter.enter("flush", -1);
  if (!journal.save(rescue.standing)) return;
  closePort(image, "closeOutput");
  const { lines, fields } = standingOf(map, domain, picture);
  reporter.summary = { lines, fields: { ...fields, failedReads: rescue.failedReads } };
  reporter.checkpoint();
  requireComplete(plan.source, picture);
}

function parseSector(text: string): number {
  const size = parsePositive(text);
  if (size > LARGEST_READ) throw new BadValue(`more than ${humanSize(LARGEST_READ)}`);
  return size;
}

function planOf(given: Given<typeof RESCUE.args>): RescuePlan {
  const [source = "", image = "", map = ""] = given.requireOperands();
  return {
    source,
    image,
    map,
    skip: given.value("skip", parseSize) ?? 0n,
    length: given.value("length", parseSize),
    sectorSize: given.value("sector-size", parseSector),
    retries: Number(given.value("retries", parseSize) ?? 0n),
    reverse: given.has("reverse"),
    direct: !given.has("no-direct"),
    force: given.has("force"),
    dryRun: given.has("dry-run"),
  };
}

export const rescue: Command = tabled(RESCUE, (given): Job => {
  const voice = diskVoice("rescue", given);
  const status = given.text("status");
  if (status === undefined) {
    const plan = planOf(given);
    return { voice, run: (reporter: Reporter): void => run(plan, given.has("yes"), reporter) };
  }
  if (given.operands[0] !== undefined) throw given.misuse(given.operands[0], "--status takes only the map");
  return { voice, run: (reporter: Reporter): void => showStatus(status, reporter) };
});
