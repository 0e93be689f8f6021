/** Who is using a block device. */
import { bytesOf, textOf } from "../../ffi/bytes.ts";
import { S_IFBLK } from "../../ffi/constants.ts";
import { stat } from "../../ffi/files.ts";
import { attribute, type BlockNode, diskOf, nodesIn, partitionsOf } from "./sysfs.ts";

export interface Use {
  readonly kind: "mount" | "swap" | "holder";
  /** The disk, partition or holder that is used. */
  readonly device: string;
  /** The mount point, or the holder. */
  readonly by: string;
  /** Its contents may be changing. */
  readonly writable: boolean;
}

interface Claim extends Omit<Use, "device"> {
  readonly number: string | undefined;
}

/** The kernel writes white space and backslashes in paths as octal. */
function unescaped(field: string): string {
  const raw = bytesOf(field).toString("latin1");
  const plain = raw.replace(/\\([0-7]{3})/g, (_all, octal: string): string =>
    String.fromCharCode(Number.parseInt(octal, 8)),
  );
  return textOf(Buffer.from(plain, "latin1"));
}

function numberOf(path: string): string | undefined {
  const found = path.startsWith("/dev/") ? stat(unescaped(path)) : undefined;
  return typeof found === "object" && found.type === S_IFBLK ? found.device : undefined;
}

function mounts(): Claim[] {
  return attribute("/proc/self/mountinfo")
    .split("\n")
    .map((line: string): Claim => {
      const [own = "", shared = ""] = line.split(" - ");
      const [, , number = "", , point = ""] = own.split(" ");
      const [, source = "", options = ""] = shared.split(" ");
      // btrfs mounts carry an anonymous number, so their source has to tell. Only the superblock's own options say
      // whether anything writes: a read-only mount may be one view of a writable file system.
      const device = number.startsWith("0:") ? numberOf(source) : number;
      return { kind: "mount", number: device, by: unescaped(point), writable: options.startsWith("rw") };
    });
}

function swaps(): Claim[] {
  const lines = attribute("/proc/swaps").split("\n").slice(1);
  return lines.map(
    (line): Claim => ({ kind: "swap", number: numberOf(line.split(/\s/)[0] ?? ""), by: "swap", writable: true }),
  );
}

function holderName({ folder, path }: BlockNode): string {
  const mapped = attribute(`${folder}/dm/name`);
  return mapped === "" ? path : `${path} (${mapped})`;
}

/** A loop device on top of a device claims nothing, so neither sysfs nor O_EXCL shows it as a holder. */
function holdersOf(node: BlockNode): BlockNode[] {
  const loops = nodesIn("/sys/block").filter(({ folder }: BlockNode): boolean => {
    return numberOf(attribute(`${folder}/loop/backing_file`)) === node.number;
  });
  return [...nodesIn(`${node.folder}/holders`), ...loops];
}

function ownUses(node: BlockNode, claims: readonly Claim[]): Use[] {
  const direct = claims.filter(({ number }: Claim): boolean => number === node.number);
  return [
    ...direct.map(({ kind, by, writable }: Claim): Use => ({ kind, device: node.path, by, writable })),
    ...holdersOf(node).flatMap((holder: BlockNode): Use[] => [
      { kind: "holder", device: node.path, by: holderName(holder), writable: false },
      ...usesWithin(holder, claims),
    ]),
  ];
}

function usesWithin(node: BlockNode, claims: readonly Claim[]): Use[] {
  return [node, ...partitionsOf(node)].flatMap((part: BlockNode): Use[] => ownUses(part, claims));
}

/** The uses of a device, of its partitions and of all that is stacked on them; for a partition, also of its disk. */
export function usesOf(node: BlockNode): Use[] {
  const claims = [...mounts(), ...swaps()];
  const disk = diskOf(node);
  return [...usesWithin(node, claims), ...(disk === node ? [] : ownUses(disk, claims))];
}

export function describeUse({ kind, device, by }: Use): string {
  return `${device} is ${kind === "mount" ? `mounted on ${by}` : kind === "swap" ? "in use as swap" : `held by ${by}`}`;
}
