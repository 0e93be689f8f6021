/** `dj backup DEVICE IMAGE` */
import { bytesOf } from "../../ffi/bytes.ts";
import { S_IFREG } from "../../ffi/constants.ts";
import { compressionNamed } from "../cli/copy.ts";
import { BACKUP } from "../cli/tables.ts";
import { refuseNewFileAmongDevices } from "../device/guard.ts";
import { type PartitionTable, readPartitionTable } from "../device/partitions.ts";
import { sectorSizeOfMbr } from "../device/signatures.ts";
import { openStorage } from "../endpoint/open.ts";
import { type Port, sameFile } from "../endpoint/port.ts";
import {
  alreadyExists,
  createTemporary,
  type Entry,
  entryAt,
  fill,
  occupantOf,
  putInPlace,
  temporaryFor,
} from "../endpoint/replace.ts";
import { transfer } from "../engine/transfer.ts";
import { dataFailure, Failure, Status } from "../failure.ts";
import { sha256sumLine } from "../format/checksums.ts";
import { baseName } from "../paths.ts";
import { exactly, namedEnd, type Plan, type Range } from "../plan.ts";
import type { Reporter } from "../report/reporter.ts";
import { exactSize } from "../units.ts";
import { claimSource } from "./claim.ts";
import { diskVoice, durablePlan, elapsed, mediumOf, sectorSizeOf } from "./disks.ts";
import { openEnds, showPlan } from "./ends.ts";
import { type Command, type Job, tabled } from "./job.ts";
import { giveToInvoker, PRIVATE } from "./owner.ts";

const SMALLEST_SECTOR = 512;

function refuseTakenName(entry: Entry, source: Port, mayReplace: boolean): void {
  const { path } = entry;
  const found = occupantOf(entry);
  if (!found) return;
  if (found.type !== S_IFREG || sameFile(found, source.stat)) {
    throw new Failure(Status.refused, path, "already exists, and is the source or not a regular file");
  }
  if (!mayReplace) throw alreadyExists(path);
}

/** A disk's own sector size is the least that is taken: an adapter may show 4096-byte sectors as 512. */
function tableOf(source: Port, reporter: Reporter): { table: PartitionTable | undefined; sector: number } {
  const medium = mediumOf(source, reporter);
  const own = source.kind === "disk" ? sectorSizeOf(source) : SMALLEST_SECTOR;
  const table = readPartitionTable(medium.peek, medium.size, own);
  if (table?.kind !== "MBR") return { table, sector: own };
  const shown = sectorSizeOfMbr(medium);
  if (shown === undefined && source.kind === "file") {
    throw new Failure(
      Status.data,
      source.name,
      "--used cannot tell from what the partitions hold whether its MBR counts in sectors of 512 or 4096 bytes",
      { advice: ["Back it up without --used, or from a loop device made with 'losetup --sector-size'."] },
    );
  }
  const sector = Math.max(own, shown ?? own);
  return { table: readPartitionTable(medium.peek, medium.size, sector), sector };
}

/** How much `--used` keeps, and what that leaves out. */
function usedPart(source: Port, reporter: Reporter): { length: bigint; note: string } {
  const size = Number(source.size);
  const { table, sector } = tableOf(source, reporter);
  const ends = table?.partitions.map(({ start, length }: Range): number => start + length) ?? [];
  if (!table || table.damaged || ends.length === 0) {
    throw dataFailure(
      source.name,
      `--used needs partitions, and it has ${table?.damaged ? "a damaged GPT" : "no MBR or GPT that lists any"}`,
    );
  }
  const end = Math.max(...ends);
  if (end > size)
    throw dataFailure(source.name, `its partitions reach to byte ${end}, past its end; back it up without --used`);
  const spare = table.kind === "GPT" ? ", with the backup GPT; after restoring, 'sgdisk -e' rebuilds that" : "";
  const note =
    end === size
      ? "left out nothing"
      : `left out ${exactSize(size - end)} after the last ${table.kind} partition${spare}`;
  const assumed =
    table.kind === "MBR" && (source.kind === "file" || sector !== sectorSizeOf(source))
      ? `, taking its sectors as ${sector} bytes`
      : "";
  return { length: BigInt(end), note: `--used ${note}${assumed}` };
}

function run(base: Plan, image: string, used: boolean, reporter: Reporter): void {
  const sidecar = `${image}.sha256`;
  const [partialImage, partialSidecar] = [temporaryFor(image, "image"), temporaryFor(image, "sha256")];
  reporter.holdSignals([partialImage, partialSidecar]);
  reporter.mayBlock();
  const force = base.guards === "forced";
  const source = openStorage(base.input, reporter);
  if (source.size === 0n) throw new Failure(Status.refused, source.name, "is empty, or has no medium in it");
  if (!force) refuseNewFileAmongDevices(image);
  const imageEntry = entryAt(image, reporter);
  const sidecarEntry = { ...imageEntry, path: sidecar };
  refuseTakenName(imageEntry, source, force);
  refuseTakenName(sidecarEntry, source, true);
  if (!force) claimSource(source, reporter);
  const part = used ? usedPart(source, reporter) : undefined;
  const length = part?.length ?? source.size ?? 0n;
  const plan = { ...base, reading: exactly(base.reading, length) };
  if (plan.dryRun) {
    if (part) reporter.notice({ kind: "text", subject: source.name, text: part.note });
    showPlan(plan, source, reporter);
    return;
  }

  const create = (path: string, entry: Entry): Port =>
    giveToInvoker(createTemporary(path, entry, PRIVATE, reporter), reporter);
  const result = transfer(plan, openEnds(plan, source, [create(partialImage, imageEntry)], reporter), reporter);
  const [digest] = result.digests;
  if (!digest || !reporter.succeeding()) {
    reporter.summary = { lines: [`${image}: no image was saved`], fields: {} };
    return;
  }
  fill(create(partialSidecar, sidecarEntry), [bytesOf(`${sha256sumLine(digest, baseName(image))}\n`)], reporter);
  putInPlace(partialImage, imageEntry, force, reporter);
  putInPlace(partialSidecar, sidecarEntry, true, reporter);
  reporter.result = result;
  const packed = plan.stages.length > 0 ? `, compressed to ${exactSize(reporter.tally.bytesOut)}` : "";
  reporter.summary = {
    lines: [
      `${image}: saved ${exactSize(length)} of ${source.name} in ${elapsed(reporter)}${packed}`,
      ...(part ? [`${image}: ${part.note}`] : []),
      `${sidecar}: ${digest.hex}`,
    ],
    fields: { checksumFile: sidecar, bytesLeftOut: (source.size ?? 0n) - length },
  };
}

export const backup: Command = tabled(BACKUP, (given): Job => {
  const [device = "", image = ""] = given.requireOperands();
  if (image === "-" || baseName(image) === "")
    throw given.misuse(image, "IMAGE must name a file; 'dj -i DEVICE' writes to a pipe");
  if (/\.(bz2|zip|7z|lz4)$/i.test(image)) throw given.misuse(image, "dj compresses only as .zst, .gz or .xz");
  const suffix = /\.(zst|gz|xz)$/i.exec(image)?.[1]?.toLowerCase();
  const base = durablePlan(namedEnd(device), [namedEnd(image)], given);
  const plan: Plan = {
    ...base,
    stages: suffix ? [{ kind: "compress", format: compressionNamed(suffix) }] : [],
    writing: { ...base.writing, holes: suffix ? "none" : "punch" },
    checks: { ...base.checks, hashes: ["sha256"] },
  };
  return {
    voice: diskVoice("backup", given),
    run: (reporter: Reporter): void => run(plan, image, given.has("used"), reporter),
  };
});
