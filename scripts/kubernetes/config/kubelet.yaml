kind: KubeletConfiguration
apiVersion: kubelet.config.k8s.io/v1beta1
authentication:
  x509: {clientCAFile: /run/cluster.pem}
clusterDomain: cluster.local
clusterDNS: [NETWORK.1]
resolvConf: ""
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
volumePluginDir: /run/flex

# It is a guest: the machine's swap, disk and other processes are not its business.
failSwapOn: false
oomScoreAdj: 0
evictionHard: {memory.available: 64Mi}
imageGCHighThresholdPercent: 100
