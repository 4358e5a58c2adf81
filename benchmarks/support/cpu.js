import { readFileSync } from 'node:fs'

/** The user and system time of all this process's threads. */
export function cpuNs () {
  const { user, system } = process.cpuUsage()
  return (user + system) * 1000
}

/** The same for the main thread alone. The rest is V8's compiler and collector. */
export const mainThreadNs = () => parseInt(readFileSync('/proc/thread-self/schedstat', 'utf8'))

function machineTicks () {
  const totals = readFileSync('/proc/stat', 'utf8').split(/\s+/).slice(1, 9).map(Number)
  const [user, nice, system, , , irq, softIrq, stolen] = totals
  return { wanted: user + nice + system + irq + softIrq + stolen, stolen }
}

/** How much a virtual machine's host held back while `work` ran. Over a few percent, tails and small gaps are noise. */
export async function stolenShare (work) {
  const before = machineTicks()
  await work()
  const after = machineTicks()
  return (after.stolen - before.stolen) / (after.wanted - before.wanted)
}
