/** The user and system time of all this process's threads. */
export function cpuNs () {
  const { user, system } = process.cpuUsage()
  return (user + system) * 1000
}
