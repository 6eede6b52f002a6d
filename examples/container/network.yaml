# Two VNFs from one container image:
#
#   sudo apt install --no-remove podman
#   sudo apt install busybox-static      # it replaces the package busybox, if you have that
#   sudo podman build -t chainloom-busybox -f examples/container/Containerfile /usr/bin
#   sudo chainloom lab examples/container/network.yaml
#   mininet> h1 curl -s http://10.0.0.100/
nodes:
  s1: {}
  s2: {}
links:
  - {between: [s1, s2], latency: 1ms}
vnfs:
  Bridge:
    cores_per_user: 0.01        # with 50 users, the container may use half a core
    image: chainloom-busybox    # runs the image's own command
  Site:
    cores_per_user: 0.01
    image: chainloom-busybox
    command: busybox httpd -f -h site  # in this file's folder, read-only
    attachment: proxy
    address: [10.0.0.100, fd00::100]
chains:
  - name: web
    from: s1
    to: s2
    vnfs: [Bridge, Site]
    users: 50
    max_latency: 50ms
